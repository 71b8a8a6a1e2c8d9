// torchmlip::linear. python/torchmlip/ops/linear.py describes its arguments.
#include <ATen/ops/empty_like.h>
#include <torch/library.h>

#include "engine/kernel_jobs.h"
#include "ops/autograd.h"
#include "ops/cuda.h"
#include "ops/graph.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

enum LinearOperand { kInput, kMatrices };

template <class T>
at::Tensor packed(const Linear& job, const at::Tensor& matrices, bool transpose) {
  const at::Tensor strips = at::empty_like(matrices);
  pack_strips(job, matrices.size(0), transpose, records_of<T>(matrices),
              strips.mutable_data_ptr<T>());
  return strips;
}

template <class T>
struct BoundLinear : BoundKernel {
  BoundLinear(const Linear& planned, const at::Tensor& atom_species)
      : job(planned), species(atom_species), ranges(at::kCPU, species.numel()) {
    job.species = records_of<int64_t>(species);
    order = order_by_element(job.species, species.numel());
    job.order = order.data();
  }

  Linear job;
  const at::Tensor species;
  const ThreadRanges ranges;
  const Kernels<T>& kernels = kernel_set(at::kCPU).of<T>();
  std::vector<int64_t> order;

  // Adds rows @ matrices to `sum`, or makes it. An undefined factor is zero.
  void add_product(const at::Tensor& rows, const at::Tensor& matrices, bool transpose,
                   at::IntArrayRef shape, at::Tensor& sum) const {
    if (!rows.defined() || !matrices.defined()) return;
    const bool add = sum.defined();
    if (!add) sum = at::empty(shape, rows.options());
    const at::Tensor strips = packed<T>(job, matrices, transpose);
    const Linear oriented = transpose ? transposed(job) : job;
    ranges.run(0, [&](int64_t, const Launch& launch) {
      kernels.linear_product(oriented, launch, rows.const_data_ptr<T>(), strips.const_data_ptr<T>(),
                             sum.mutable_data_ptr<T>(), add);
    });
  }

  at::Tensor forward(const Operands& operands) const override {
    const Tensors& values = operands.values;
    const int64_t shape[] = {species.numel(), job.block_count * job.block_count,
                             job.blocks[0].width};
    at::Tensor output;
    if (operands.is_dual()) {
      add_product(operands.tangents[kInput], values[kMatrices], false, shape, output);
      add_product(values[kInput], operands.tangents[kMatrices], false, shape, output);
    } else {
      add_product(values[kInput], values[kMatrices], false, shape, output);
    }
    return output;
  }

  // The map is linear in each operand, so on duals the other one's tangent takes its place.
  Tensors backward(const Operands& operands, const at::Tensor& grad_output,
                   const std::vector<bool>& wanted) const override {
    const Tensors& factors = operands.is_dual() ? operands.tangents : operands.values;
    at::Tensor grad_input;
    if (wanted[kInput]) {
      add_product(grad_output, factors[kMatrices], true, operands.values[kInput].sizes(),
                  grad_input);
    }
    if (!wanted[kMatrices] || !factors[kInput].defined()) return {grad_input, at::Tensor()};
    SharedSum grad_matrices(operands.values[kMatrices], true, ranges.count());
    ranges.run(0, [&](int64_t thread, const Launch& launch) {
      kernels.linear_matrix_gradient(job, launch, factors[kInput].const_data_ptr<T>(),
                                     grad_output.const_data_ptr<T>(),
                                     grad_matrices.data<T>(thread));
    });
    return {grad_input, std::move(grad_matrices).total()};
  }
};

Linear plan_for(const at::Tensor& matrices, at::IntArrayRef counts) {
  TORCH_CHECK(matrices.is_cpu(), "the linear kernel runs on the CPU");
  TORCH_CHECK(matrices.dim() == 4 && matrices.size(1) == c10::sum_integers(counts),
              "matrices must have the shape [elements, sum of counts, channels, width]");
  return linear_job(components_of_degrees(counts.size()), counts.vec(), matrices.size(2),
                    matrices.size(3), matrices.size(0));
}

at::Tensor linear(const at::Tensor& input, const at::Tensor& matrices, const at::Tensor& species,
                  at::IntArrayRef counts) {
  return with_precision(matrices, [&]<class T>(T) {
    const Checker check(matrices);
    const Linear job = plan_for(matrices, counts);
    const int64_t channels = matrices.size(2);
    const at::Tensor rows = check.real(input, "input", {-1, job.input_stride / channels, channels});
    const int64_t elements = job.element_stride ? matrices.size(0) : INT32_MAX;
    const at::Tensor elements_of = check.indices(species, "species", {input.size(0)}, elements);
    return apply_kernel(c10::make_intrusive<BoundLinear<T>>(job, elements_of),
                        {rows, matrices.contiguous()});
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def("linear(Tensor input, Tensor matrices, Tensor species, int[] counts) -> Tensor",
              linear);
}

}  // namespace torchmlip
