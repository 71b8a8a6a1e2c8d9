// torchmlip::triplets and torchmlip::hops. Their namesakes in python/torchmlip/ops describe them.
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include "ops/autograd.h"
#include "ops/cuda.h"
#include "ops/graph.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

template <class T, class Job>
struct BoundAtomKernel : BoundKernel {
  using Member = AtomPasses<T, Job> Passes<T>::*;

  // `work` are the offsets by which the atoms are shared out.
  BoundAtomKernel(const Job& planned, Member chosen, const Offsets& work, at::IntArrayRef sizes,
                  Tensors indices)
      : job(planned),
        passes(chosen),
        ranges(work.tensor.device(), work.owned, work.first()),
        kernels(kernel_set(work.tensor.device()).of<T>()),
        scratch_bytes(kernels.atom_scratch_bytes(Job::kScratchRows, job.channels, work.owned)),
        shape(sizes.vec()),
        kept(std::move(indices)) {
    TORCH_CHECK(job.channels > 0 && job.channels % kChannelBlock == 0,
                "pad channels to a multiple of ", kChannelBlock);
    TORCH_CHECK(job.degrees > 0 && job.degrees <= kMostDegrees, "there may be up to ", kMostDegrees,
                " degrees");
  }

  const Job job;
  const Member passes;
  const ThreadRanges ranges;
  const Kernels<T>& kernels;
  const int64_t scratch_bytes;
  const std::vector<int64_t> shape;  // of the output
  const Tensors kept;                // what the job points to

  Job job_for(const Operands& operands) const {
    Job filled = job;
    for (size_t i = 0; i < operands.values.size(); ++i) filled.inputs[i] = operands.get<T>(i);
    return filled;
  }

  at::Tensor forward(const Operands& operands) const override {
    const at::Tensor output = at::zeros(shape, operands.values[0].options());
    const auto kernel = (kernels.passes(operands.is_dual()).*passes).forward;
    ranges.run(scratch_bytes, [&](int64_t, const Launch& launch) {
      kernel(job_for(operands), launch, output.mutable_data_ptr<T>());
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
    const auto kernel = (kernels.passes(operands.is_dual()).*passes).backward;
    ranges.run(scratch_bytes, [&](int64_t thread, const Launch& launch) {
      AtomGradients<T> gradients{};
      for (size_t i = 0; i < sums.size(); ++i)
        gradients.of[i] = sums[i].data<T>(thread % copies(i));
      kernel(job_for(operands), launch, grad_output.const_data_ptr<T>(), gradients);
    });
    Tensors totals;
    for (SharedSum& sum : sums) totals.push_back(std::move(sum).total());
    return totals;
  }
};

at::Tensor triplets(const at::Tensor& features, const at::Tensor& harmonics,
                    const at::Tensor& offsets, int64_t degrees) {
  return with_precision(features, [&]<class T>(T) {
    const Checker check(features);
    const Tensors inputs = {
        check.real(features, "features", {-1, -1}),
        check.real(harmonics, "harmonics", {features.size(0), degrees * degrees})};
    const Offsets edges(check, offsets, features.size(0));
    const Triplets<T> job{features.size(1), int(degrees), records_of<int64_t>(edges.tensor), {}};
    const int64_t shape[] = {features.size(0), degrees, job.channels};
    return apply_kernel(c10::make_intrusive<BoundAtomKernel<T, Triplets<T>>>(
                            job, &Passes<T>::triplets, edges, shape, Tensors{edges.tensor}),
                        inputs);
  });
}

at::Tensor hops(const at::Tensor& features, const at::Tensor& units, const at::Tensor& frames,
                const at::Tensor& filters, const at::Tensor& slot_vectors, const at::Tensor& counts,
                const at::Tensor& offsets, const at::Tensor& hop_vectors,
                const at::Tensor& hop_ends, const at::Tensor& hop_offsets, double cutoff,
                double softening) {
  return with_precision(features, [&]<class T>(T) {
    const Checker check(features);
    const at::Tensor rows = check.real(features, "features", {-1, -1, -1});
    const int64_t atoms = rows.size(0), slots = rows.size(1), channels = rows.size(2);
    const int64_t hop_count = hop_ends.numel();
    const Tensors inputs = {rows, check.real(units, "units", {atoms, slots, 3}),
                            check.real(frames, "frames", {hop_count, 3, 3}),
                            check.real(filters, "filters", {hop_count, -1, channels})};
    const Offsets edges(check, offsets), by_atom(check, hop_offsets, hop_count);
    TORCH_CHECK(edges.owned == by_atom.owned && edges.owned <= atoms && edges.most() <= slots,
                "the edges, the hops and the slots do not fit each other");
    const Tensors kept = {edges.tensor,
                          by_atom.tensor,
                          check.indices(hop_ends, "hop_ends", {hop_count}, atoms),
                          check.indices(counts, "counts", {atoms}, slots + 1),
                          check.real(slot_vectors, "slot_vectors", {atoms, slots, 3}).detach(),
                          check.real(hop_vectors, "hop_vectors", {hop_count, 3}).detach()};
    const auto index = [&](int n) { return records_of<int64_t>(kept[n]); };
    const int64_t degrees = filters.size(1);
    const Hops<T> job{channels,
                      int(degrees),
                      slots,
                      T(cutoff),
                      T(softening),
                      index(0),
                      index(1),
                      index(2),
                      index(3),
                      records_of<T>(kept[4]),
                      records_of<T>(kept[5]),
                      {}};
    const int64_t shape[] = {edges.first()[edges.owned], degrees * (degrees + 1) / 2, channels};
    return apply_kernel(c10::make_intrusive<BoundAtomKernel<T, Hops<T>>>(job, &Passes<T>::hops,
                                                                         by_atom, shape, kept),
                        inputs);
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def("triplets(Tensor features, Tensor harmonics, Tensor offsets, int degrees) -> Tensor",
              triplets);
  library.def(
      "hops(Tensor features, Tensor units, Tensor frames, Tensor filters, Tensor slot_vectors, "
      "Tensor counts, Tensor offsets, Tensor hop_vectors, Tensor hop_ends, Tensor hop_offsets, "
      "float cutoff, float softening) -> Tensor",
      hops);
}

}  // namespace torchmlip
