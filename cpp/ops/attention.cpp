// MABNet's operators. Their namesakes in python/torchmlip/ops describe them.
#include <ATen/ops/arange.h>
#include <torch/library.h>

#include "ops/atom_kernel.h"

namespace torchmlip {
namespace {

// The inputs are the source, which may have no atoms, another one, and the harmonics.
template <template <class> class Job, class T>
at::Tensor apply_to_tensors(Job<T> job, const Checker& check, const at::Tensor& source,
                            const at::Tensor& other, const at::Tensor& harmonics,
                            const at::Tensor& neighbors, const Offsets& rows,
                            at::IntArrayRef shape) {
  job.components = source.size(1), job.channels = source.size(2);
  TORCH_CHECK(job.components == 3 || job.components == 8, "tensors have the degree 1, or 1 and 2");
  job.source_stride = job.components * job.channels, job.harmonic_stride = job.components + 1;
  const int64_t limit = source.size(0) > 0 ? source.size(0) : INT64_MAX;
  const at::Tensor ends = check.indices(neighbors, "neighbors", {-1}, limit);
  job.neighbors = records_of<int64_t>(ends);
  const Tensors inputs = {source, other,
                          check.real(harmonics, "harmonics", {ends.numel(), job.harmonic_stride})};
  return apply_over_atoms(job, rows, inputs, shape, {ends});
}

at::Tensor tensor_message(const at::Tensor& source, const at::Tensor& gates,
                          const at::Tensor& harmonics, const at::Tensor& neighbors,
                          const at::Tensor& offsets) {
  return with_precision(gates, [&]<class T>(T) {
    const Checker check(gates);
    const at::Tensor tensors = check.real(source, "source", {-1, -1, -1});
    const Offsets rows(check, offsets, neighbors.numel());
    const int64_t channels = tensors.size(2);
    TensorMessage<T> job{};
    job.has_source = tensors.size(0) > 0;
    const at::Tensor own =
        check.real(gates, "gates", {neighbors.numel(), 1 + job.has_source, channels});
    return apply_to_tensors(job, check, tensors, own, harmonics, neighbors, rows,
                            {rows.owned, tensors.size(1), channels});
  });
}

at::Tensor tensor_overlap(const at::Tensor& source, const at::Tensor& centers,
                          const at::Tensor& harmonics, const at::Tensor& neighbors,
                          const at::Tensor& offsets, bool rejects) {
  return with_precision(source, [&]<class T>(T) {
    const Checker check(source);
    const at::Tensor tensors = check.real(source, "source", {-1, -1, -1});
    const Offsets rows(check, offsets, neighbors.numel());
    const int64_t channels = tensors.size(2);
    TORCH_CHECK(rows.owned <= tensors.size(0), "the source must have a row for each atom");
    TensorOverlap<T> job{};
    job.rejects = rejects;
    return apply_to_tensors(job, check, tensors,
                            check.real(centers, "centers", {rows.owned, tensors.size(1), channels}),
                            harmonics, neighbors, rows, {neighbors.numel(), channels});
  });
}

// Each key is a row of the table here, so the job has no bonds.
at::Tensor attention(const at::Tensor& keys, const at::Tensor& weights, const at::Tensor& queries,
                     const at::Tensor& partners, const at::Tensor& anchors,
                     const at::Tensor& key_rows, const at::Tensor& offsets, int64_t heads,
                     bool anchors_by_row, double cap) {
  return with_precision(keys, [&]<class T>(T) {
    const Checker check(keys);
    const at::Tensor table = check.real(keys, "keys", {-1, -1});
    const at::Tensor own = check.real(partners, "partners", {-1, table.size(1)});
    const Offsets rows(check, offsets, own.size(0));
    const at::Tensor chosen = check.indices(key_rows, "key_rows", {rows.owned, -1}, table.size(0));
    TORCH_CHECK(heads > 0, "there must be a head");
    Attention<T> job{};
    job.channels = job.key_stride = table.size(1), job.heads = heads, job.cap = T(cap);
    job.slots = job.weight_stride = 1, job.most_keys = chosen.size(1);
    job.anchors_by_row = anchors_by_row;
    const int64_t anchor_rows = anchors_by_row ? own.size(0) : rows.owned;
    const Tensors inputs = {table,
                            table.new_empty({0}),
                            check.real(weights, "weights", chosen.sizes()),
                            check.real(queries, "queries", {own.size(0), job.query_width()}),
                            own,
                            check.real(anchors, "anchors", {anchor_rows, job.anchor_width()})};
    const at::Tensor firsts = at::arange(rows.owned + 1, chosen.options()).mul_(job.most_keys);
    job.key_offsets = records_of<int64_t>(firsts), job.key_atoms = records_of<int64_t>(chosen);
    return apply_over_atoms(job, rows, inputs, queries.sizes(), {firsts, chosen});
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "tensor_message(Tensor source, Tensor gates, Tensor harmonics, Tensor neighbors, "
      "Tensor offsets) -> Tensor",
      tensor_message);
  library.def(
      "tensor_overlap(Tensor source, Tensor centers, Tensor harmonics, Tensor neighbors, "
      "Tensor offsets, bool rejects) -> Tensor",
      tensor_overlap);
  library.def(
      "attention(Tensor keys, Tensor weights, Tensor queries, Tensor partners, Tensor anchors, "
      "Tensor key_rows, Tensor offsets, int heads, bool anchors_by_row, float cap) -> Tensor",
      attention);
}

}  // namespace torchmlip
