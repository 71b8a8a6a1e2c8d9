// MABNet's operators. Their namesakes in python/torchmlip/ops describe them. Every atom has the
// same number of rows in their lists.
#include <ATen/ops/arange.h>
#include <torch/library.h>

#include "ops/atom_kernel.h"

namespace torchmlip {
namespace {

at::Tensor multiples(const Checker& check, int64_t count, int64_t step) {
  return at::arange(count, at::dtype(at::kLong).device(check.device())).mul_(step);
}

Offsets even_offsets(const Checker& check, int64_t owned, int64_t rows) {
  return Offsets(check, multiples(check, owned + 1, rows), owned * rows);
}

// The inputs are the source, which may have no atoms, another one, and the harmonics.
template <template <class> class Job, class T>
at::Tensor apply_to_tensors(Job<T> job, const Checker& check, const at::Tensor& source,
                            const at::Tensor& other, const at::Tensor& harmonics,
                            const at::Tensor& neighbors, at::IntArrayRef shape) {
  job.components = source.size(1), job.channels = source.size(2);
  TORCH_CHECK(job.components == 3 || job.components == 8, "tensors have the degree 1, or 1 and 2");
  job.source_stride = job.components * job.channels, job.harmonic_stride = job.components + 1;
  const int64_t limit = source.size(0) > 0 ? source.size(0) : INT64_MAX;
  const at::Tensor ends = check.indices(neighbors, "neighbors", {-1, -1}, limit);
  const int64_t owned = ends.size(0), slots = ends.size(1);
  job.neighbors = records_of<int64_t>(ends);
  const Tensors inputs = {source, other,
                          check.real(harmonics, "harmonics", {owned, slots, job.harmonic_stride})};
  return apply_over_atoms(job, even_offsets(check, owned, slots), inputs, shape, {ends});
}

at::Tensor tensor_message(const at::Tensor& source, const at::Tensor& gates,
                          const at::Tensor& harmonics, const at::Tensor& neighbors) {
  return with_precision(gates, [&]<class T>(T) {
    const Checker check(gates);
    const at::Tensor tensors = check.real(source, "source", {-1, -1, -1});
    TensorMessage<T> job{};
    job.has_source = tensors.size(0) > 0;
    const int64_t owned = neighbors.size(0), channels = tensors.size(2);
    const at::Tensor own =
        check.real(gates, "gates", {owned, neighbors.size(1), 1 + job.has_source, channels});
    return apply_to_tensors(job, check, tensors, own, harmonics, neighbors,
                            {owned, tensors.size(1), channels});
  });
}

at::Tensor tensor_overlap(const at::Tensor& source, const at::Tensor& centers,
                          const at::Tensor& harmonics, const at::Tensor& neighbors, bool rejects) {
  return with_precision(source, [&]<class T>(T) {
    const Checker check(source);
    const at::Tensor tensors = check.real(source, "source", {-1, -1, -1});
    const int64_t owned = neighbors.size(0), channels = tensors.size(2);
    TORCH_CHECK(owned <= tensors.size(0), "the source must have a row for each atom");
    TensorOverlap<T> job{};
    job.rejects = rejects;
    return apply_to_tensors(job, check, tensors,
                            check.real(centers, "centers", {owned, tensors.size(1), channels}),
                            harmonics, neighbors, {owned, neighbors.size(1), channels});
  });
}

// Each key is a row of its own here, so the job has no bonds.
at::Tensor attention(const at::Tensor& keys, const at::Tensor& weights, const at::Tensor& queries,
                     const at::Tensor& partners, const at::Tensor& anchors, int64_t heads,
                     double cap) {
  return with_precision(keys, [&]<class T>(T) {
    const Checker check(keys);
    const at::Tensor table = check.real(keys, "keys", {-1, -1, -1});
    const int64_t owned = table.size(0), places = table.size(1), channels = table.size(2);
    const at::Tensor own = check.real(partners, "partners", {owned, -1, channels});
    const int64_t rows = own.size(1);
    TORCH_CHECK(heads > 0, "there must be a head");
    Attention<T> job{};
    job.channels = job.key_stride = channels, job.heads = heads, job.most_keys = places;
    job.slots = job.weight_stride = 1, job.anchors_by_row = anchors.size(1) != 1, job.cap = T(cap);
    const Tensors inputs = {
        table,
        table.new_empty({0}),
        check.real(weights, "weights", {owned, places}),
        check.real(queries, "queries", {owned, rows, job.query_width()}),
        own,
        check.real(anchors, "anchors", {owned, job.anchors_by_row ? rows : 1, job.anchor_width()})};
    const Tensors kept = {multiples(check, owned + 1, places), multiples(check, owned * places, 1)};
    job.key_offsets = records_of<int64_t>(kept[0]), job.key_atoms = records_of<int64_t>(kept[1]);
    return apply_over_atoms(job, even_offsets(check, owned, rows), inputs,
                            {owned, rows, job.query_width()}, kept);
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "tensor_message(Tensor source, Tensor gates, Tensor harmonics, Tensor neighbors) -> Tensor",
      tensor_message);
  library.def(
      "tensor_overlap(Tensor source, Tensor centers, Tensor harmonics, Tensor neighbors, "
      "bool rejects) -> Tensor",
      tensor_overlap);
  library.def(
      "attention(Tensor keys, Tensor weights, Tensor queries, Tensor partners, Tensor anchors, "
      "int heads, float cap) -> Tensor",
      attention);
}

}  // namespace torchmlip
