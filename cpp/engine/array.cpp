#include "engine/array.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "engine/archive.h"
#include "engine/json.h"

namespace torchmlip {
namespace {

using Type = StoredArray::Type;

// work(a number of that type)
template <class Work>
auto with_type(Type type, const Work& work) {
  if (type == Type::kFloat32) return work(float{});
  if (type == Type::kFloat64) return work(double{});
  if (type == Type::kInt16) return work(int16_t{});
  if (type == Type::kInt32) return work(int32_t{});
  return type == Type::kInt64 ? work(int64_t{}) : work(uint8_t{});
}

void convert(const StoredArray& stored, int64_t first, int64_t count, double* to) {
  with_type(stored.type, [&](auto number) {
    for (int64_t i = 0; i < count; ++i) {
      std::memcpy(&number, stored.data + (first + i) * sizeof(number), sizeof(number));
      to[i] = double(number);
    }
  });
}

StoredArray stored_array(const Json& entry, std::string_view data) {
  static const std::map<std::string, Type> types = {
      {"F32", Type::kFloat32}, {"F64", Type::kFloat64}, {"I16", Type::kInt16},
      {"I32", Type::kInt32},   {"I64", Type::kInt64},   {"U8", Type::kByte}};
  const auto type = types.find(entry["dtype"].text());
  require(type != types.end(), "the type '", entry["dtype"].text(), "' is unknown");
  const Shape shape = entry["shape"].integers(0, kMostNumbers);
  const Shape range = entry["data_offsets"].integers(0, std::ssize(data));
  const int64_t bytes = with_type(type->second, [](auto number) { return sizeof(number); });
  const int64_t count = std::ranges::count(shape, 0) ? 0 : count_of(shape);
  require(range.size() == 2 && range[1] - range[0] == count * bytes,
          "its bytes do not fit its shape");
  return {type->second, shape, data.data() + range[0]};
}

}  // namespace

int64_t count_of(const Shape& shape) {
  int64_t count = 1;
  for (const int64_t size : shape) {
    require(size > 0, "the shape ", shape, " is empty");
    if (size > kMostNumbers || (count *= size) > kMostNumbers) throw ArrayTooLarge(text_of(shape));
  }
  return count;
}

const Array& Array::shaped(const Shape& expected) const {
  const auto fits = [](int64_t wanted, int64_t size) { return wanted == kAny || wanted == size; };
  require(std::ranges::equal(expected, shape, fits), "an array has the shape ", shape,
          " in place of ", expected);
  return *this;
}

std::vector<int64_t> Array::indices(int64_t lowest, int64_t highest) const {
  std::vector<int64_t> found;
  found.reserve(values.size());
  for (const double value : values) {
    require(value >= double(lowest) && value <= double(highest) && value == std::floor(value),
            "an index does not lie between ", lowest, " and ", highest);
    found.push_back(int64_t(value));
  }
  return found;
}

Array StoredArray::read() const {
  Array array(shape);
  convert(*this, 0, std::ssize(array.values), array.values.data());
  return array;
}

Array StoredArray::read_rows(const std::vector<int64_t>& rows) const {
  require(!shape.empty(), "a single number has no rows");
  const int64_t row_numbers = count_of(shape) / shape[0];
  Shape sizes = shape;
  sizes[0] = std::ssize(rows);
  Array array(sizes);
  for (size_t k = 0; k < rows.size(); ++k) {
    require(rows[k] < shape[0], "an array of the shape ", shape, " has no row ", rows[k]);
    convert(*this, rows[k] * row_numbers, row_numbers, &array.values[k * row_numbers]);
  }
  return array;
}

StoredArrays read_safetensors(std::string_view bytes) {
  require(bytes.size() >= 8 && number_at(bytes, 0, 8) <= bytes.size() - 8,
          "the arrays are cut off");
  const size_t header_bytes = number_at(bytes, 0, 8);
  const Json header =
      within("the arrays", [&] { return Json::parse(bytes.substr(8, header_bytes)); });
  StoredArrays arrays;
  for (const Json& entry : header.members()) {
    if (entry.key() == "__metadata__") continue;
    arrays[entry.key()] = within("the array '" + entry.key() + "'", [&] {
      return stored_array(entry, bytes.substr(8 + header_bytes));
    });
  }
  return arrays;
}

}  // namespace torchmlip
