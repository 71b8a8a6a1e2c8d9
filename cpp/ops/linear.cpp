// torchmlip::linear. python/torchmlip/ops/linear.py describes its arguments.
#include <ATen/ops/cat.h>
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
  if (!matrices.is_cpu()) {
    Tensors parts;
    for (int b = 0; b < job.block_count; ++b) {
      const LinearBlock& block = job.blocks[b];
      const at::Tensor own = matrices.flatten(1)
                                 .narrow(1, block.weight_first, block.depth * block.width)
                                 .unflatten(1, {block.depth, block.width});
      const at::Tensor oriented = transpose ? own.mT() : own;
      parts.push_back(oriented.unflatten(2, {-1, kChannelBlock}).transpose(1, 2).flatten(1));
    }
    return at::cat(parts, 1);
  }
  const at::Tensor strips = at::empty_like(matrices);
  pack_strips(job, matrices.size(0), transpose, records_of<T>(matrices),
              strips.mutable_data_ptr<T>());
  return strips;
}

// A GPU reads 16 bytes at once, and a view may begin anywhere.
at::Tensor aligned(const at::Tensor& rows) {
  return rows.is_cpu() || uintptr_t(rows.const_data_ptr()) % 16 == 0 ? rows : rows.clone();
}

template <class T>
struct BoundLinear : BoundKernel {
  BoundLinear(const Linear& planned, const at::Tensor& atom_species)
      : job(planned), species(atom_species), ranges(species.device(), species.numel()) {
    job.species = records_of<int64_t>(species);
    order = species.is_cpu() ? to_tensor(order_by_element(job.species, species.numel()),
                                         species.sizes(), at::kLong)
                             : species.argsort();
    job.order = records_of<int64_t>(order);
  }

  Linear job;
  const at::Tensor species;
  const ThreadRanges ranges;
  const Kernels<T>& kernels = kernel_set(species.device()).of<T>();
  at::Tensor order;

  // Adds rows @ matrices to `sum`, or makes it. An undefined factor is zero.
  void add_product(const at::Tensor& rows, const at::Tensor& matrices, bool transpose,
                   at::IntArrayRef shape, at::Tensor& sum) const {
    if (!rows.defined() || !matrices.defined()) return;
    const bool add = sum.defined();
    if (!add) sum = at::empty(shape, rows.options());
    const at::Tensor input = aligned(rows), strips = packed<T>(job, matrices, transpose);
    const Linear oriented = transpose ? transposed(job) : job;
    ranges.run(0, [&](int64_t, const Launch& launch) {
      kernels.linear_product(oriented, launch, input.const_data_ptr<T>(),
                             strips.const_data_ptr<T>(), sum.mutable_data_ptr<T>(), add);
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
    const at::Tensor input = aligned(factors[kInput]), incoming = aligned(grad_output);
    ranges.run(0, [&](int64_t thread, const Launch& launch) {
      kernels.linear_matrix_gradient(job, launch, records_of<T>(input), records_of<T>(incoming),
                                     grad_matrices.data<T>(thread));
    });
    return {grad_input, std::move(grad_matrices).total()};
  }
};

Linear plan_for(const at::Tensor& matrices, at::IntArrayRef counts) {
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
