// torchmlip::silu: gain * SiLU(x), with each of its derivatives in one pass over the numbers.
#include <ATen/ops/empty_like.h>
#include <torch/library.h>

#include "ops/autograd.h"
#include "ops/checks.h"
#include "ops/cuda.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

template <class T>
struct BoundSilu : BoundKernel {
  explicit BoundSilu(double factor) : gain(T(factor)) {}

  const T gain;

  // The derivative of the order of the number of `factors`, times them.
  at::Tensor derivative(const at::Tensor& x, const Tensors& factors) const {
    const at::Tensor result = at::empty_like(x);
    const auto kernel = kernel_set(at::kCPU).of<T>().silu_derivative;
    at::parallel_for(0, x.numel(), 1 << 14, [&](int64_t begin, int64_t end) {
      [[maybe_unused]] const FlushSubnormals flush;
      const auto factor = [&](size_t n) {
        return n < factors.size() ? records_of<T>(factors[n]) + begin : nullptr;
      };
      kernel(gain, end - begin, records_of<T>(x) + begin, factor(0), factor(1),
             result.mutable_data_ptr<T>() + begin);
    });
    return result;
  }

  at::Tensor forward(const Operands& operands) const override {
    if (operands.is_dual() && !operands.tangents[0].defined()) return {};
    return derivative(operands.values[0], operands.tangents);
  }

  Tensors backward(const Operands& operands, const at::Tensor& grad_output,
                   const std::vector<bool>&) const override {
    if (!operands.is_dual()) return {derivative(operands.values[0], {grad_output})};
    if (!operands.tangents[0].defined()) return {at::Tensor()};
    return {derivative(operands.values[0], {grad_output, operands.tangents[0]})};
  }
};

at::Tensor silu(const at::Tensor& x, double gain) {
  TORCH_CHECK(x.is_cpu(), "the activation kernel runs on the CPU");
  return with_precision(x, [&]<class T>(T) {
    return apply_kernel(c10::make_intrusive<BoundSilu<T>>(gain), {x.contiguous()});
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def("silu(Tensor x, float gain) -> Tensor", silu);
}

}  // namespace torchmlip
