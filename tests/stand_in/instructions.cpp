// The arithmetic of PTX. Approximate instructions are computed exactly.
#include <cmath>
#include <limits>
#include <utility>

#include "lanes.h"

namespace stand_in {
namespace {

template <class T>
constexpr bool kIsReal = std::is_floating_point_v<T>;

bool has_part(const Statement& line, const char* part) {
  return std::ranges::count(line.parts, part) > 0;
}

// operand 0 = Function(the others), whose types are `Inputs`. A bool result is a predicate.
template <class Function, class... Inputs>
void compute(Warp& warp, const Instruction& in, uint32_t lanes) {
  Register* const all = warp.registers.data();
  [&]<size_t... k>(std::index_sequence<k...>) {
    const Register* const inputs[] = {&all[in.operands[k + 1]]...};
    const auto value = [&](int lane) { return Function()(get<Inputs>(*inputs[k], lane)...); };
    if constexpr (std::is_same_v<decltype(value(0)), bool>) {
      uint32_t values = 0;
      for (int lane = 0; lane < kLanes; ++lane) values |= uint32_t(value(lane)) << lane;
      assign_predicate(all[in.operands[0]], lanes, values);
    } else {
      assign(all[in.operands[0]], lanes, value);
    }
  }(std::index_sequence_for<Inputs...>());
}

template <class... Inputs, class Function>
void define(Statement& line, Function function) {
  using Result = decltype(function(Inputs{}...));
  size_t k = 0;
  ((++k, line.made.operands[k] = line.source(k, sizeof(Inputs))), ...);
  line.made.operands[0] = line.target(0, sizeof(Result), std::is_signed_v<Result>);
  line.made.run = compute<Function, Inputs...>;
}

template <class T>
void translate_real(Statement& line) {
  const std::string& name = line.parts[0];
  if (name == "fma" && has_part(line, "rn")) {
    define<T, T, T>(line, [](T a, T b, T c) { return std::fma(a, b, c); });
  }
  if (name == "fma" && has_part(line, "rm") && sizeof(T) == 4) {
    define<float, float, float>(line, [](float a, float b, float c) {
      const double exact = double(a) * b + c;
      return float(exact) > exact ? std::nextafterf(float(exact), -INFINITY) : float(exact);
    });
  }
  if (name == "div") define<T, T>(line, [](T a, T b) { return a / b; });
  if (name == "rcp") define<T>(line, [](T a) { return 1 / a; });
  if (name == "sqrt") define<T>(line, [](T a) { return std::sqrt(a); });
  if (name == "ex2") define<T>(line, [](T a) { return std::exp2(a); });
  if (name == "lg2") define<T>(line, [](T a) { return std::log2(a); });
  if (name == "abs") define<T>(line, [](T a) { return std::abs(a); });
  if (name == "min") define<T, T>(line, [](T a, T b) { return std::fmin(a, b); });
  if (name == "max") define<T, T>(line, [](T a, T b) { return std::fmax(a, b); });
  if (name == "copysign") define<T, T>(line, [](T a, T b) { return std::copysign(b, a); });
  if (name == "mul") define<T, T>(line, [](T a, T b) { return a * b; });
  const int operations = name == "fma" ? 2 : name == "add" || name == "sub" || name == "mul";
  (sizeof(T) == 4 ? line.made.single_operations : line.made.double_operations) = operations;
}

// Signed numbers wrap: this file is compiled with -fwrapv.
template <class T>
void translate_integer(Statement& line) {
  using Count = uint32_t;
  using Wide = std::conditional_t<std::is_signed_v<T>, int64_t, uint64_t>;
  constexpr Count kBits = 8 * sizeof(T);
  const std::string& name = line.parts[0];
  if (has_part(line, "wide") && kBits == 32) {
    if (name == "mul") define<T, T>(line, [](T a, T b) { return Wide(a) * b; });
    if (name == "mad") define<T, T, Wide>(line, [](T a, T b, Wide c) { return Wide(a) * b + c; });
  } else if (has_part(line, "hi") && name == "mul") {
    define<T, T>(line, [](T a, T b) { return T((unsigned __int128)a * b >> kBits); });
  } else if (has_part(line, "lo")) {
    if (name == "mul") define<T, T>(line, [](T a, T b) { return T(a * b); });
    if (name == "mad") define<T, T, T>(line, [](T a, T b, T c) { return T(a * b + c); });
  }
  // Idle lanes hold anything, and the host must not trap on them.
  static constexpr auto is_safe = [](T b) {
    return b != 0 && (b != T(-1) || !std::is_signed_v<T>);
  };
  if (name == "div") define<T, T>(line, [](T a, T b) { return T(is_safe(b) ? a / b : -a); });
  if (name == "rem") define<T, T>(line, [](T a, T b) { return T(is_safe(b) ? a % b : 0); });
  if (name == "min") define<T, T>(line, [](T a, T b) { return T(std::min(a, b)); });
  if (name == "max") define<T, T>(line, [](T a, T b) { return T(std::max(a, b)); });
  if (name == "and") define<T, T>(line, [](T a, T b) { return T(a & b); });
  if (name == "or") define<T, T>(line, [](T a, T b) { return T(a | b); });
  if (name == "xor") define<T, T>(line, [](T a, T b) { return T(a ^ b); });
  if (name == "not") define<T>(line, [](T a) { return T(~a); });
  if (name == "shl") define<T, Count>(line, [](T a, Count n) { return T(n < kBits ? a << n : 0); });
  if (name == "shr") {
    define<T, Count>(line,
                     [](T a, Count n) { return T(n < kBits ? a >> n : a >> (kBits - 1) >> 1); });
  }
  if constexpr (std::is_unsigned_v<T>) {
    if (name == "popc") define<T>(line, [](T a) { return Count(std::popcount(a)); });
    if (name == "bfi") {
      define<T, T, Count, Count>(line, [](T field, T into, Count first, Count count) {
        const T mask = T((count < kBits ? (T(1) << count) - 1 : T(-1)) << first % kBits);
        return T((into & ~mask) | (field << first % kBits & mask));
      });
    }
  }
}

// Those that end in u also hold for NaN.
template <class T>
void translate_comparison(Statement& line) {
  if (line.parts.size() != 3) return;
  const std::string& name = line.parts[1];
  if (name == "eq") define<T, T>(line, [](T a, T b) { return a == b; });
  if (name == "ne") define<T, T>(line, [](T a, T b) { return a < b || a > b; });
  if (name == "lt") define<T, T>(line, [](T a, T b) { return a < b; });
  if (name == "le") define<T, T>(line, [](T a, T b) { return a <= b; });
  if (name == "gt") define<T, T>(line, [](T a, T b) { return a > b; });
  if (name == "ge") define<T, T>(line, [](T a, T b) { return a >= b; });
  if constexpr (kIsReal<T>) {
    if (name == "neu") define<T, T>(line, [](T a, T b) { return !(a == b); });
    if (name == "ltu") define<T, T>(line, [](T a, T b) { return !(a >= b); });
    if (name == "leu") define<T, T>(line, [](T a, T b) { return !(a > b); });
    if (name == "gtu") define<T, T>(line, [](T a, T b) { return !(a <= b); });
    if (name == "geu") define<T, T>(line, [](T a, T b) { return !(a < b); });
    if (name == "nan") define<T, T>(line, [](T a, T b) { return std::isunordered(a, b); });
  }
}

template <class To, class From>
To saturated(From whole) {
  using Limits = std::numeric_limits<To>;
  if constexpr (kIsReal<To>) return To(whole);
  if (std::isnan(whole)) return 0;
  return whole >= From(Limits::max()) ? Limits::max() : To(std::max(whole, From(Limits::lowest())));
}

template <class To, class From>
void translate_conversion(Statement& line) {
  if (line.parts.size() == 3 || has_part(line, "rn"))
    define<From>(line, [](From a) { return To(a); });
  if constexpr (kIsReal<From> && sizeof(To) >= 4) {
    if (has_part(line, "rzi"))
      define<From>(line, [](From a) { return saturated<To>(std::trunc(a)); });
    if (has_part(line, "rni"))
      define<From>(line, [](From a) { return saturated<To>(std::rint(a)); });
    if (has_part(line, "sat")) {
      define<From>(line, [](From a) { return To(a > 0 ? std::min<From>(a, 1) : 0); });
    }
  }
}

template <class Function>
void define_logic(Statement& line, Function) {
  for (size_t k = 0; k < 3; ++k) {
    line.made.operands[k] = line.predicate(std::min(k, line.operands.size() - 1));
  }
  line.made.run = [](Warp& warp, const Instruction& in, uint32_t lanes) {
    const auto mask = [&](int k) { return warp.registers[in.operands[k]].narrow[0]; };
    assign_predicate(warp.registers[in.operands[0]], lanes, Function()(mask(1), mask(2)));
  };
}

void translate_logic(Statement& line) {
  const std::string& name = line.parts[0];
  if (name == "mov") define_logic(line, [](uint32_t a, uint32_t) { return a; });
  if (name == "not") define_logic(line, [](uint32_t a, uint32_t) { return ~a; });
  if (name == "and") define_logic(line, [](uint32_t a, uint32_t b) { return a & b; });
  if (name == "or") define_logic(line, [](uint32_t a, uint32_t b) { return a | b; });
  if (name == "xor") define_logic(line, [](uint32_t a, uint32_t b) { return a ^ b; });
}

template <class T>
void select(Warp& warp, const Instruction& in, uint32_t lanes) {
  const auto operand = [&](int k) -> Register& { return warp.registers[in.operands[k]]; };
  const uint32_t chosen = operand(3).narrow[0];
  const Register &first = operand(1), &second = operand(2);
  assign(operand(0), lanes, [&](int lane) {
    const T a = get<T>(first, lane), b = get<T>(second, lane);
    return chosen >> lane & 1 ? a : b;
  });
}

template <class Whole, class Half>
void unpack(Warp& warp, const Instruction& in, uint32_t lanes) {
  const Register& whole = warp.registers[in.operands[2]];
  for (const int half : {0, 1}) {
    assign(warp.registers[in.operands[half]], lanes,
           [&](int lane) { return Half(get<Whole>(whole, lane) >> 8 * sizeof(Half) * half); });
  }
}

void shuffle(Warp& warp, const Instruction& in, uint32_t lanes) {
  if (lanes != ~0u) throw Fault("a shuffle with lanes that have ended");
  const Register &from = warp.registers[in.operands[1]], &distance = warp.registers[in.operands[2]];
  assign(warp.registers[in.operands[0]], lanes,
         [&](int lane) { return from.narrow[(lane ^ distance.narrow[lane]) % kLanes]; });
  if (warp.launch->work) ++warp.launch->work->wavefronts;
}

void ballot(Warp& warp, const Instruction& in, uint32_t lanes) {
  const uint32_t votes = warp.registers[in.operands[1]].narrow[0] & lanes;
  assign(warp.registers[in.operands[0]], lanes, [&](int) { return votes; });
}

// Meetings of a warp are taken to be of all its lanes.
void translate_flow(Statement& line) {
  const std::string& name = line.parts[0];
  Instruction& made = line.made;
  if (name == "bra") made.flow = Instruction::kBranch;
  if (name == "ret") made.flow = Instruction::kExit;
  if (name == "bar" && line.parts[1] == "sync") made.flow = Instruction::kBlockBarrier;
  if (name == "bar" && line.parts[1] == "warp") {
    made.run = [](Warp&, const Instruction&, uint32_t) {};
  } else if (name == "shfl" && has_part(line, "bfly")) {
    made.operands = {line.target(0, 4, false), line.source(2, 4), line.source(3, 4)};
    made.run = shuffle;
  } else if (name == "vote" && has_part(line, "ballot")) {
    made.operands = {line.target(0, 4, false), line.predicate(1)};
    made.run = ballot;
  }
  if (made.run) made.flow = Instruction::kWarpMeeting;
}

template <class T>
void translate_typed(Statement& line) {
  const std::string& name = line.parts[0];
  if (name == "setp") return translate_comparison<T>(line);
  if (name == "cvt") {
    return with_type(line.parts[line.parts.size() - 2],
                     [&]<class To>(To) { translate_conversion<To, T>(line); });
  }
  if (name == "mov" || (name == "cvta" && has_part(line, "global"))) {
    line.made.is_counted = false;  // ptxas removes nearly all
    return define<T>(line, [](T a) { return a; });
  }
  if (name == "selp") {
    line.made.operands = {line.target(0, sizeof(T), false), line.source(1, sizeof(T)),
                          line.source(2, sizeof(T)), line.predicate(3)};
    line.made.run = select<T>;
  }
  if (name == "add") define<T, T>(line, [](T a, T b) { return T(a + b); });
  if (name == "sub") define<T, T>(line, [](T a, T b) { return T(a - b); });
  if (name == "neg") define<T>(line, [](T a) { return T(-a); });
  if constexpr (kIsReal<T>) {
    translate_real<T>(line);
  } else if constexpr (sizeof(T) > 1) {
    translate_integer<T>(line);
  }
}

}  // namespace

void translate(Statement& line) {
  const std::string& name = line.parts[0];
  translate_flow(line);
  if (line.made.flow != Instruction::kPlain) return;
  if (name == "ld" || name == "st" || name == "atom") return translate_access(line);
  if (line.parts.back() == "pred") return translate_logic(line);
  if (name == "pack" && line.parts.back() == "b64") {
    define<uint32_t, uint32_t>(
        line, [](uint32_t low, uint32_t high) { return uint64_t(high) << 32 | low; });
  } else if (name == "unpack") {
    const bool is_wide = line.parts.back() == "b64";
    line.made.operands = {line.target(0, 4, false), line.target(1, 4, false),
                          line.source(2, is_wide ? 8 : 4)};
    line.made.run = is_wide ? unpack<uint64_t, uint32_t> : unpack<uint32_t, uint16_t>;
  }
  with_type(line.parts.back(), [&]<class T>(T) { translate_typed<T>(line); });
}

void (*resizing(bool widens, bool is_signed))(Warp&, const Instruction&, uint32_t) {
  const auto narrow = [](uint64_t a) { return uint32_t(a); };
  const auto widen = [](auto a) { return int64_t(a); };
  if (!widens) return compute<decltype(narrow), uint64_t>;
  return is_signed ? compute<decltype(widen), int32_t> : compute<decltype(widen), uint32_t>;
}

}  // namespace stand_in
