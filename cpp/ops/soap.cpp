// torchmlip::soap_update: `update_of` in python/torchmlip/training/soap.py, one matrix at a time.
#include <torch/library.h>

#include "ops/checks.h"
#include "ops/matrix_product.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

// The averages change in place. The factors are those of SoapFactors, and then one on the result.
at::Tensor soap_update(const at::Tensor& gradient, const at::Tensor& fast, const at::Tensor& slow,
                       const at::Tensor& variance, const std::optional<at::Tensor>& row_bases,
                       const std::optional<at::Tensor>& column_bases,
                       at::ArrayRef<double> numbers) {
  TORCH_CHECK(gradient.is_cpu() && numbers.size() == 7, "this needs the CPU, and seven factors");
  const Checker check(gradient);
  const at::Tensor update = check.real(gradient, "gradient", {-1, -1, -1}).clone();
  const int64_t count = update.size(0), rows = update.size(1), columns = update.size(2);
  for (const at::Tensor* average : {&fast, &slow, &variance}) {
    TORCH_CHECK(average->is_contiguous(), "the averages must be contiguous");
    check.real(*average, "an average", update.sizes());
  }
  const auto left = check.optional_real(row_bases, "row_bases", {count, rows, rows});
  const auto right = check.optional_real(column_bases, "column_bases", {count, columns, columns});
  const SoapFactors factors{numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5]};

  with_precision(gradient, [&]<class T>(T) {
    const TrainingKernels<T>& kernels = *kernel_set(at::kCPU).of<T>().training;
    const int64_t size = rows * columns;
    at::parallel_for(0, count, (1 << 13) / (size + 1), [&](int64_t begin, int64_t end) {
      [[maybe_unused]] const FlushSubnormals flush;
      std::vector<T> spare(size);
      for (int64_t index = begin; index < end; ++index) {
        const auto own = [&](const at::Tensor& x) {
          return x.mutable_data_ptr<T>() + index * size;
        };
        T *current = own(update), *next = spare.data();  // an even number of swaps follows
        const auto rotate = [&](bool back) {
          if (left) {
            const MatrixView<const T> basis = matrix_at<T>(*left, index);
            kernels.matrix_product({rows,
                                    rows,
                                    columns,
                                    back ? basis : basis.transposed(),
                                    {current, columns, 1},
                                    next,
                                    columns});
            std::swap(current, next);
          }
          if (right) {
            const MatrixView<const T> basis = matrix_at<T>(*right, index);
            kernels.matrix_product({rows,
                                    columns,
                                    columns,
                                    {current, columns, 1},
                                    back ? basis.transposed() : basis,
                                    next,
                                    columns});
            std::swap(current, next);
          }
        };
        rotate(false);
        kernels.soap_direction(factors, size, current, own(fast), own(slow), own(variance));
        rotate(true);
        const T correction = T(numbers[6]);
        for (int64_t i = 0; i < size; ++i) current[i] *= correction;
      }
    });
  });
  return update;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "soap_update(Tensor gradient, Tensor(a!) fast, Tensor(b!) slow, Tensor(c!) variance, "
      "Tensor? row_bases, Tensor? column_bases, float[] factors) -> Tensor",
      soap_update);
}

}  // namespace torchmlip
