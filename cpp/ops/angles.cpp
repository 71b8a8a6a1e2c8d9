// GemNet's operators. Their namesakes in python/torchmlip/ops describe them.
#include <torch/library.h>

#include "ops/atom_kernel.h"

namespace torchmlip {
namespace {

int64_t checked_degrees(int64_t degrees) {
  TORCH_CHECK(degrees > 0 && degrees <= kMostDegrees, "there may be up to ", kMostDegrees,
              " degrees");
  return degrees;
}

at::Tensor triplets(const at::Tensor& features, const at::Tensor& harmonics,
                    const at::Tensor& offsets, int64_t degrees) {
  return with_precision(features, [&]<class T>(T) {
    const Checker check(features);
    Triplets<T> job{};
    job.degrees = checked_degrees(degrees), job.harmonic_stride = degrees * degrees;
    const Tensors inputs = {
        check.real(features, "features", {-1, -1}),
        check.real(harmonics, "harmonics", {features.size(0), job.harmonic_stride})};
    job.channels = features.size(1);
    return apply_over_atoms(job, Offsets(check, offsets, features.size(0)), inputs,
                            {features.size(0), degrees, job.channels});
  });
}

at::Tensor mixing(const at::Tensor& sums, const at::Tensor& weights, const at::Tensor& offsets) {
  return with_precision(sums, [&]<class T>(T) {
    const Checker check(sums);
    const at::Tensor rows = check.real(sums, "sums", {-1, -1, -1});
    const Tensors inputs = {rows, check.real(weights, "weights", {rows.size(0), rows.size(1), -1})};
    Mixing<T> job{};
    job.functions = rows.size(1), job.channels = rows.size(2), job.outputs = weights.size(2);
    job.weight_stride = job.functions * job.outputs;
    return apply_over_atoms(job, Offsets(check, offsets, rows.size(0)), inputs,
                            {rows.size(0), job.outputs, job.channels});
  });
}

// What Hops::matches holds.
template <class T>
at::Tensor matches_of(const Offsets& hops, const at::Tensor& ends, const at::Tensor& vectors,
                      const at::Tensor& slot_vectors, double cutoff) {
  Matching<T> job{};
  job.offsets = records_of<int64_t>(hops.tensor), job.neighbors = records_of<int64_t>(ends);
  job.vectors = records_of<T>(vectors), job.slot_vectors = records_of<T>(slot_vectors);
  job.slots = slot_vectors.size(1), job.cutoff = T(cutoff);
  const at::Tensor matches =
      at::empty({ends.numel(), 1 + 2 * job.slots}, ends.options().dtype(at::kInt));
  job.matches = matches.mutable_data_ptr<int32_t>();
  const auto match = kernel_set(ends.device()).of<T>().over_atoms->lists.of(job).forward;
  ThreadRanges(ends.device(), hops.owned, hops.first()).run(0, [&](int64_t, const Launch& launch) {
    match(job, launch, nullptr);
  });
  return matches;
}

// Older files give `counts`, which follow from the vectors: those of unused slots are zero.
at::Tensor hops(const at::Tensor& features, const at::Tensor& units, const at::Tensor& frames,
                const at::Tensor& filters, const at::Tensor& slot_vectors, const at::Tensor&,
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
    const at::Tensor ends = check.indices(hop_ends, "hop_ends", {hop_count}, atoms);
    const at::Tensor matches =
        matches_of<T>(by_atom, ends, check.real(hop_vectors, "hop_vectors", {hop_count, 3}),
                      check.real(slot_vectors, "slot_vectors", {atoms, slots, 3}), cutoff);
    Hops<T> job{};
    job.hop_offsets = records_of<int64_t>(by_atom.tensor), job.hop_ends = records_of<int64_t>(ends);
    job.matches = records_of<int32_t>(matches);
    job.channels = channels, job.degrees = checked_degrees(filters.size(1)), job.slots = slots;
    job.unit_stride = 3, job.frame_stride = 9, job.softening = T(softening);
    const int64_t functions = job.degrees * (job.degrees + 1) / 2;
    return apply_over_atoms(job, edges, inputs, {edges.first()[edges.owned], functions, channels},
                            {by_atom.tensor, ends, matches});
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def("triplets(Tensor features, Tensor harmonics, Tensor offsets, int degrees) -> Tensor",
              triplets);
  library.def("mixing(Tensor sums, Tensor weights, Tensor offsets) -> Tensor", mixing);
  library.def(
      "hops(Tensor features, Tensor units, Tensor frames, Tensor filters, Tensor slot_vectors, "
      "Tensor counts, Tensor offsets, Tensor hop_vectors, Tensor hop_ends, Tensor hop_offsets, "
      "float cutoff, float softening) -> Tensor",
      hops);
}

}  // namespace torchmlip
