// torchmlip::matrix_product. python/torchmlip/ops/matrix_product.py describes it.
#include "ops/matrix_product.h"

#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "ops/autograd.h"
#include "ops/checks.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

// With `sums`, the products of two stacks are added up into one matrix.
template <class T>
at::Tensor multiplied(const at::Tensor& left, const at::Tensor& right, double scale, bool sums) {
  constexpr int64_t kBand = 48, kWorkForThread = 1 << 17;  // rows, and multiply-adds
  const int64_t rows = left.size(-2), depth = left.size(-1), columns = right.size(-1);
  const bool has_stack = left.dim() == 3 || right.dim() == 3;
  const int64_t count = has_stack ? (left.dim() == 3 ? left : right).size(0) : 1;
  at::Tensor result = has_stack && !sums ? at::empty({count, rows, columns}, left.options())
                                         : at::empty({rows, columns}, left.options());
  if (result.numel() == 0 || count == 0) return result.zero_();
  const int64_t results = sums ? 1 : count, bands = (rows + kBand - 1) / kBand;
  const int64_t work = (sums ? count : 1) * std::min(kBand, rows) * depth * columns;
  const auto kernel = kernel_set(at::kCPU).of<T>().training->matrix_product;
  T* const to = result.mutable_data_ptr<T>();
  at::parallel_for(0, results * bands, 1 + kWorkForThread / (work + 1),
                   [&](int64_t band, int64_t end) {
                     [[maybe_unused]] const FlushSubnormals flush;
                     for (int64_t next; band < end; band = next) {
                       const int64_t own = band / bands, row = band % bands * kBand;
                       next = std::min(end, (own + 1) * bands);
                       for (int64_t index = own; index < (sums ? count : own + 1); ++index) {
                         MatrixView<const T> first = matrix_at<T>(left, index);
                         first.first += row * first.row_stride;
                         kernel({std::min((next - band) * kBand, rows - row), depth, columns, first,
                                 matrix_at<T>(right, index), to + (own * rows + row) * columns,
                                 columns, T(scale), index > own});
                       }
                     }
                   });
  return result;
}

at::Tensor differentiable_product(const at::Tensor& left, const at::Tensor& right, double scale,
                                  bool sums);

// Its gradients are such products again, so it has derivatives of any order.
struct MatrixProductValue : torch::autograd::Function<MatrixProductValue> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& left,
                            const at::Tensor& right, double scale, bool sums) {
    context->save_for_backward({left, right});
    context->saved_data["scale"] = scale;
    return with_precision(left,
                          [&]<class T>(T) { return multiplied<T>(left, right, scale, sums); });
  }

  static Tensors backward(torch::autograd::AutogradContext* context, const Tensors& incoming) {
    const Tensors saved = context->get_saved_variables();
    const at::Tensor &left = saved[0], &right = saved[1];
    const double scale = context->saved_data["scale"].toDouble();
    Tensors gradients(4);
    if (context->needs_input_grad(0)) {
      gradients[0] = differentiable_product(incoming[0], right.mT(), scale, left.dim() == 2);
    }
    if (context->needs_input_grad(1)) {
      gradients[1] = differentiable_product(left.mT(), incoming[0], scale, right.dim() == 2);
    }
    return gradients;
  }
};

at::Tensor differentiable_product(const at::Tensor& left, const at::Tensor& right, double scale,
                                  bool sums) {
  if (at::GradMode::is_enabled()) return MatrixProductValue::apply(left, right, scale, sums);
  return with_precision(left, [&]<class T>(T) { return multiplied<T>(left, right, scale, sums); });
}

at::Tensor matrix_product(const at::Tensor& left, const at::Tensor& right, double scale) {
  TORCH_CHECK(left.is_cpu() && right.is_cpu() && left.scalar_type() == right.scalar_type(),
              "both factors must be on the CPU, and of one type");
  const auto is_matrix_or_stack = [](const at::Tensor& x) { return x.dim() == 2 || x.dim() == 3; };
  TORCH_CHECK(is_matrix_or_stack(left) && is_matrix_or_stack(right) &&
                  left.size(-1) == right.size(-2) &&
                  (left.dim() + right.dim() < 6 || left.size(0) == right.size(0)),
              "the shapes ", left.sizes(), " and ", right.sizes(), " cannot be multiplied");
  return differentiable_product(left, right, scale, false);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def("matrix_product(Tensor left, Tensor right, float scale) -> Tensor", matrix_product);
}

}  // namespace torchmlip
