// torchmlip::convolution. python/torchmlip/ops/convolution.py describes its arguments.
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>
#include <torch/library.h>

#include "ops/autograd.h"
#include "ops/checks.h"
#include "ops/instruction_set.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

enum Operand { kSource, kVectors, kWeights };

template <class T>
struct BoundConvolution : BoundKernel {
  Convolution<T> job{};
  std::vector<ConvolutionPath> paths;
  std::vector<CouplingTerm<T>> terms;
  at::Tensor offsets, neighbors, species, pair_tables;  // keep the job's pointers alive

  int64_t owned() const { return offsets.numel() - 1; }

  // Rows of `table`: first source component, source width, edge degree, first output component,
  // output width.
  void set_paths(const at::Tensor& table, const at::Tensor& coupling, int64_t source_components) {
    const auto rows = table.accessor<int64_t, 2>();
    const auto values = coupling.accessor<T, 4>();
    for (int64_t p = 0; p < rows.size(0); ++p) {
      const int64_t source_first = rows[p][0], source_width = rows[p][1], degree = rows[p][2];
      const int64_t output_first = rows[p][3], output_width = rows[p][4];
      TORCH_CHECK(degree >= 0 && degree <= kMaxDegree && source_width <= kMaxWidth,
                  "the convolution takes degrees up to ", kMaxDegree);
      const int64_t edge_width = 2 * degree + 1;
      TORCH_CHECK(source_first >= 0 && source_width > 0 && output_first >= 0 &&
                      source_first + source_width <= source_components &&
                      source_width <= values.size(1) && edge_width <= values.size(2) &&
                      output_width <= values.size(3),
                  "path ", p, " does not fit the source or the coupling");
      const int term_begin = static_cast<int>(terms.size());
      for (int64_t moment = 0; moment < source_width * edge_width; ++moment) {
        const auto by_output = values[p][moment / edge_width][moment % edge_width];
        for (int64_t k = 0; k < output_width; ++k) {
          if (by_output[k] == 0) continue;
          terms.push_back({int(moment), int(output_first + k), by_output[k]});
        }
      }
      paths.push_back(
          {int(source_first), int(source_width), int(degree), term_begin, int(terms.size())});
      job.max_degree = std::max(job.max_degree, int(degree));
      job.output_width = std::max(job.output_width, output_first + output_width);
    }
    job.path_count = static_cast<int>(paths.size());
    job.paths = paths.data();
    job.terms = terms.data();
  }

  void set_tables(const at::Tensor& by_pair, int64_t rows, int64_t intervals, double cutoff) {
    TORCH_CHECK(intervals > 0 && cutoff > 0, "tables need positive intervals and cutoff");
    job.element_count = by_pair.size(0);
    checked_indices(species, "species", -1, job.element_count);
    pair_tables =
        checked_indices(by_pair.flatten(), "pair_tables", job.element_count * job.element_count,
                        rows / (intervals + kSplineTaps - 1));
    job.pair_tables = pair_tables.const_data_ptr<int64_t>();
    job.weight_rows = rows;
    job.intervals = intervals;
    job.cutoff = static_cast<T>(cutoff);
  }

  Convolution<T> with(const Operands& operands) const {
    Convolution<T> complete = job;
    complete.source = operands.get<T>(kSource);
    complete.vectors = operands.get<T>(kVectors);
    complete.weights = operands.get<T>(kWeights);
    return complete;
  }

  at::Tensor forward(const Operands& operands) const override {
    const Convolution<T> complete = with(operands);
    const at::Tensor output =
        at::empty({owned(), job.output_width, job.channels}, operands.values[kSource].options());
    T* data = output.mutable_data_ptr<T>();
    const auto kernel = cpu_kernels<T>(operands.is_dual()).convolution_forward;
    Shares(owned(), job.offsets).run([&](int64_t, int64_t begin, int64_t end) {
      kernel(complete, begin, end, data);
    });
    return output;
  }

  Tensors backward(const Operands& operands, const at::Tensor& seed,
                   const std::vector<bool>& wanted) const override {
    const Convolution<T> complete = with(operands);
    const Shares shares(owned(), job.offsets);
    SharedSum by_source(operands.values[kSource], wanted[kSource], shares);
    // Weights by edge belong to one atom each, so all shares can write to one array.
    const bool tabulated = job.intervals > 0;
    SharedSum by_weights(operands.values[kWeights], wanted[kWeights],
                         tabulated ? shares : Shares(0));
    const at::Tensor by_vectors =
        wanted[kVectors] ? at::empty_like(operands.values[kVectors]) : at::Tensor();
    const auto kernel = cpu_kernels<T>(operands.is_dual()).convolution_backward;
    shares.run([&](int64_t share, int64_t begin, int64_t end) {
      kernel(complete, begin, end, seed.const_data_ptr<T>(),
             {by_source.data<T>(share), data_or_null<T>(by_vectors),
              by_weights.data<T>(tabulated ? share : 0)});
    });
    return {std::move(by_source).total(), by_vectors, std::move(by_weights).total()};
  }
};

at::Tensor convolution(const at::Tensor& source, const at::Tensor& vectors,
                       const at::Tensor& weights, const at::Tensor& offsets,
                       const at::Tensor& neighbors, const at::Tensor& species,
                       const at::Tensor& paths, const at::Tensor& coupling,
                       const std::optional<at::Tensor>& pair_tables, int64_t intervals,
                       double cutoff) {
  return with_precision(source, [&]<class T>(T) {
    const at::ScalarType type = source.scalar_type();
    const at::Tensor sources = checked(source, "source", type, {-1, -1, -1});
    const at::Tensor edge_vectors = checked(vectors, "vectors", type, {-1, 3});
    const int64_t channels = source.size(2), edges = vectors.size(0), atoms = species.numel();
    TORCH_CHECK(channels % kChannelBlock == 0, "pad channels to a multiple of ", kChannelBlock);
    TORCH_CHECK(source.size(0) == atoms || source.size(0) == 1,
                "source must have one row for each of the ", atoms, " atoms, or one for all");

    auto bound = c10::make_intrusive<BoundConvolution<T>>();
    const at::Tensor path_table = checked(paths, "paths", at::kLong, {-1, 5});
    bound->set_paths(path_table, checked(coupling, "coupling", type, {paths.size(0), -1, -1, -1}),
                     source.size(1));
    bound->species = checked(species, "species", at::kLong, {-1});
    bound->neighbors = checked_indices(neighbors, "neighbors", edges, atoms);
    bound->offsets = checked(offsets, "offsets", at::kLong, {-1});

    Convolution<T>& job = bound->job;
    job.offsets = bound->offsets.template const_data_ptr<int64_t>();
    const int64_t owned = bound->owned();
    TORCH_CHECK(owned >= 0 && owned <= atoms && job.offsets[0] == 0 &&
                    job.offsets[owned] == edges &&
                    std::is_sorted(job.offsets, job.offsets + owned + 1),
                "offsets must rise from 0 to the number of edges: sort the edges by centre");
    job.neighbors = bound->neighbors.template const_data_ptr<int64_t>();
    job.species = bound->species.template const_data_ptr<int64_t>();
    job.channels = channels;
    job.source_stride = source.size(0) == 1 ? 0 : source.size(1) * channels;
    job.weight_rows = edges;
    if (pair_tables) bound->set_tables(*pair_tables, weights.size(2), intervals, cutoff);
    const at::Tensor edge_weights =
        checked(weights, "weights", type,
                {paths.size(0), channels / kChannelBlock, job.weight_rows, kChannelBlock});
    return apply_kernel(std::move(bound), {sources, edge_vectors, edge_weights});
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "convolution(Tensor source, Tensor vectors, Tensor weights, Tensor offsets, "
      "Tensor neighbors, Tensor species, Tensor paths, Tensor coupling, Tensor? pair_tables, "
      "int intervals, float cutoff) -> Tensor",
      convolution);
}

}  // namespace torchmlip
