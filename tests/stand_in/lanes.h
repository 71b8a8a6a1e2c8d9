// Typed views of a warp's registers.
#pragma once

#include "ptx.h"

namespace stand_in {

template <class T>
T get(const Register& from, int lane) {
  if constexpr (sizeof(T) == 8) {
    return std::bit_cast<T>(from.wide[lane]);
  } else if constexpr (sizeof(T) == 4) {
    return std::bit_cast<T>(from.narrow[lane]);
  } else {
    return T(from.narrow[lane]);
  }
}

template <class T>
void set(Register& to, int lane, T value) {
  if constexpr (sizeof(T) == 8) {
    to.wide[lane] = std::bit_cast<uint64_t>(value);
  } else if constexpr (sizeof(T) == 4) {
    to.narrow[lane] = std::bit_cast<uint32_t>(value);
  } else {
    to.narrow[lane] = uint32_t(value);
  }
}

template <class Visit>
void for_lanes(uint32_t lanes, const Visit& visit) {
  for (; lanes != 0; lanes &= lanes - 1) visit(std::countr_zero(lanes));
}

// All lanes are computed, which vectorises, and then the active ones are written.
template <class Value>
void assign(Register& to, uint32_t lanes, const Value& value) {
  using T = decltype(value(0));
  Register all;
  for (int lane = 0; lane < kLanes; ++lane) set<T>(all, lane, value(lane));
  if (lanes == ~0u) {
    std::memcpy(&to, &all, sizeof(T) == 8 ? sizeof(all.wide) : sizeof(all.narrow));
  } else {
    for_lanes(lanes, [&](int lane) { set<T>(to, lane, get<T>(all, lane)); });
  }
}

inline void assign_predicate(Register& to, uint32_t lanes, uint32_t values) {
  to.narrow[0] = (to.narrow[0] & ~lanes) | (values & lanes);
}

// work(a number of the type that PTX names so). Untyped bits count as unsigned.
template <class Work>
void with_type(const std::string& name, const Work& work) {
  if (name == "f32") work(float{});
  if (name == "f64") work(double{});
  if (name == "s8") work(int8_t{});
  if (name == "s16") work(int16_t{});
  if (name == "s32") work(int32_t{});
  if (name == "s64") work(int64_t{});
  if (name == "u8") work(uint8_t{});
  if (name == "u16" || name == "b16") work(uint16_t{});
  if (name == "u32" || name == "b32") work(uint32_t{});
  if (name == "u64" || name == "b64") work(uint64_t{});
}

// accesses.cpp
void translate_access(Statement& statement);

}  // namespace stand_in
