// A job of kernels/atom_arguments.h as an operator with first and second derivatives.
#pragma once

#include <ATen/ops/empty.h>

#include "ops/autograd.h"
#include "ops/cuda.h"
#include "ops/graph.h"
#include "ops/threads.h"

namespace torchmlip {

template <class T, class Job>
struct BoundAtomKernel : BoundKernel {
  // `work` are the offsets by which the atoms are shared out.
  BoundAtomKernel(const Job& planned, const Offsets& work, at::IntArrayRef sizes, Tensors indices)
      : job(planned),
        ranges(work.tensor.device(), work.owned, work.first()),
        kernels(*kernel_set(work.tensor.device()).of<T>().over_atoms),
        owned(work.owned),
        shape(sizes.vec()),
        kept(std::move(indices)) {}

  const Job job;
  const ThreadRanges ranges;
  const KernelsOverAtoms<T>& kernels;
  const int64_t owned;
  const std::vector<int64_t> shape;  // of the output
  const Tensors kept;                // what the job points to

  template <class Work>
  void run(const Operands& operands, const Work& work) const {
    Job filled = job;
    for (size_t i = 0; i < operands.values.size(); ++i) filled.inputs[i] = operands.get<T>(i);
    const int64_t numbers = (1 + operands.is_dual()) * job.scratch_numbers();
    ranges.run(kernels.scratch_bytes(numbers, owned), [&](int64_t thread, const Launch& launch) {
      work(kernels.layers(operands.is_dual()).of(job), filled, thread, launch);
    });
  }

  at::Tensor forward(const Operands& operands) const override {
    const at::Tensor output = at::empty(shape, operands.values[0].options());
    run(operands, [&](const auto& passes, const Job& filled, int64_t, const Launch& launch) {
      passes.forward(filled, launch, output.mutable_data_ptr<T>());
    });
    return output;
  }

  // Forces need all the gradients, so the kernels always give all.
  Tensors backward(const Operands& operands, const at::Tensor& grad_output,
                   const std::vector<bool>&) const override {
    std::vector<SharedSum> sums;
    const auto copies = [&](size_t i) { return i < Job::kSharedInputs ? ranges.count() : 1; };
    for (const at::Tensor& input : operands.values)
      sums.emplace_back(input, true, copies(sums.size()));
    run(operands, [&](const auto& passes, const Job& filled, int64_t thread, const Launch& launch) {
      AtomGradients<T> gradients{};
      for (size_t i = 0; i < sums.size(); ++i)
        gradients.of[i] = sums[i].data<T>(thread % copies(i));
      passes.backward(filled, launch, grad_output.const_data_ptr<T>(), gradients);
    });
    Tensors totals;
    for (SharedSum& sum : sums) totals.push_back(std::move(sum).total());
    return totals;
  }
};

// It fills in the job's offsets.
template <template <class> class Job, class T>
at::Tensor apply_over_atoms(Job<T> job, const Offsets& rows, const Tensors& inputs,
                            at::IntArrayRef shape, Tensors kept = {}) {
  TORCH_CHECK(job.channels > 0 && job.channels % kChannelBlock == 0,
              "pad channels to a multiple of ", kChannelBlock);
  job.offsets = records_of<int64_t>(kept.emplace_back(rows.tensor));
  return apply_kernel(
      c10::make_intrusive<BoundAtomKernel<T, Job<T>>>(job, rows, shape, std::move(kept)), inputs);
}

}  // namespace torchmlip
