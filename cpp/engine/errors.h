// The one way in which loading refuses a plan.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

namespace torchmlip {

struct PlanError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline std::string text_of(const std::string& text) { return text; }
inline std::string text_of(int64_t number) { return std::to_string(number); }
inline std::string text_of(const std::vector<int64_t>& shape) {
  std::string text;
  for (const int64_t size : shape) {
    text += (text.empty() ? "" : ", ") + (size < 0 ? "any" : std::to_string(size));
  }
  return "[" + text + "]";
}

template <class... Parts>
[[noreturn]] __attribute__((noinline, cold)) void refuse(const Parts&... parts) {
  throw PlanError((text_of(parts) + ...));
}

template <class... Parts>
void require(bool holds, const Parts&... parts) {
  if (!holds) refuse(parts...);
}

// A failure of `work` says where it happened.
template <class Work>
auto within(const std::string& place, const Work& work) {
  try {
    return work();
  } catch (const PlanError& error) {
    refuse(place, ": ", error.what());
  }
}

}  // namespace torchmlip
