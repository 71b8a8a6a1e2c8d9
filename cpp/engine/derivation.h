// The arrays that steps take. A file holds the trained weights once, and formulas by which tables,
// coefficients and merged matrices follow from them for the elements in use.
#pragma once

#include "engine/array.h"
#include "engine/json.h"

namespace torchmlip {

class Derivation {
 public:
  // Evaluates the plan's formulas, in order. `element_rows` are the places of the elements in use,
  // along the weights' axes of elements.
  Derivation(const Json& plan, const StoredArrays& stored, std::vector<int64_t> element_rows);

  void define(const std::string& name, Array array);
  const Array& operator[](const std::string& name);
  // A copy, or the array itself if nothing else in the plan names it. Tables can be large.
  Array take_out(const std::string& name);

 private:
  Array evaluate(const Json& formula);
  Array rows_of_elements(const Json& formula);

  const StoredArrays& stored_;
  const std::vector<int64_t> element_rows_;
  std::map<std::string, Array> known_;
  std::map<std::string, int> mentions_;  // in the steps, and in the formulas that are left
};

}  // namespace torchmlip
