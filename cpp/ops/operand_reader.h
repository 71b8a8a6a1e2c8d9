// A frozen network comes as one list of tensors.
#pragma once

#include "ops/checks.h"

namespace torchmlip {

// Hands out a call's operands one by one.
class OperandReader {
 public:
  OperandReader(const Checker& checker, at::TensorList operands, int64_t element_count)
      : check(checker), elements(element_count), rest_(operands) {}

  const at::Tensor& peek() const {
    TORCH_CHECK(!rest_.empty(), "the network lacks an operand");
    return rest_.front();
  }
  at::Tensor next() {
    const at::Tensor operand = peek();
    rest_ = rest_.slice(1);
    return operand;
  }
  bool is_done() const { return rest_.empty(); }

  const Checker check;
  const int64_t elements;

 private:
  at::TensorList rest_;
};

}  // namespace torchmlip
