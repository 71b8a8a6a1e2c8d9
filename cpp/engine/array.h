// The arrays of a plan while it is loaded: all in float64, indices too.
#pragma once

#include <map>
#include <string_view>

#include "engine/errors.h"

namespace torchmlip {

using Shape = std::vector<int64_t>;

inline constexpr int64_t kAny = -1;  // size, in an expected shape
inline constexpr int64_t kMostNumbers = int64_t{1} << 29;

// No PlanError: a sound plan can ask for too much, for very many elements.
struct ArrayTooLarge : std::length_error {
  using std::length_error::length_error;
};

// Refuses sizes of zero, and more than kMostNumbers.
int64_t count_of(const Shape& shape);

struct Array {
  Array() = default;
  explicit Array(Shape sizes) : shape(std::move(sizes)), values(count_of(shape)) {}  // of zeros

  const Array& shaped(const Shape& expected) const;  // itself, or a PlanError
  std::vector<int64_t> indices(int64_t lowest, int64_t highest) const;

  Shape shape;
  std::vector<double> values;
};

// An array in the bytes of a file.
struct StoredArray {
  enum class Type { kFloat32, kFloat64, kInt16, kInt32, kInt64, kByte };

  Array read() const;
  Array read_rows(const std::vector<int64_t>& rows) const;  // along the first axis

  Type type;
  Shape shape;
  const char* data;
};

using StoredArrays = std::map<std::string, StoredArray>;

// The safetensors layout. The arrays point into `bytes`.
StoredArrays read_safetensors(std::string_view bytes);

}  // namespace torchmlip
