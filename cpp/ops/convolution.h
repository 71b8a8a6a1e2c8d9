// A convolution's job, from the tensors that python/torchmlip/ops/convolution.py describes.
#pragma once

#include "kernels/arguments.h"
#include "ops/graph.h"

namespace torchmlip {

// Fills all of `job` but the three inputs, and keeps what it points to alive.
template <class T>
class ConvolutionPlan {
 public:
  // Rows of `table`: first source component, source width, edge degree, first output component,
  // output width, output stride.
  ConvolutionPlan(const Checker& check, const Graph& graph, const at::Tensor& table,
                  const at::Tensor& coupling, int64_t source_components, int64_t channels)
      : ConvolutionPlan(graph, source_components, channels) {
    const at::Tensor host_table = on_host(check.typed(table, "paths", at::kLong, {-1, 6}));
    const at::Tensor host_coupling =
        on_host(check.real(coupling, "coupling", {table.size(0), -1, -1, -1}));
    for (int64_t p = 0; p < table.size(0); ++p) {
      add_path(host_table.const_data_ptr<int64_t>() + 6 * p, host_coupling.accessor<T, 4>()[p],
               source_components);
    }
    job.path_count = static_cast<int>(paths_.size());
    job.paths = records_of<ConvolutionPath>(kept_.emplace_back(check.upload(paths_)));
    job.terms = records_of<CouplingTerm<T>>(kept_.emplace_back(check.upload(terms_)));
  }

  static ConvolutionPlan of_message(const Graph& graph, int64_t source_components,
                                    int64_t channels) {
    TORCH_CHECK(source_components == 2 || source_components == 5,
                "a message's source has two scalars, and perhaps a vector");
    ConvolutionPlan plan(graph, source_components, channels);
    plan.job.path_count = source_components == 2 ? 2 : 3;
    plan.job.max_degree = 1;
    plan.job.output_width = kMessageWidth;
    return plan;
  }

  // The graph's species must lie below `elements`.
  void use_tables(const Checker& check, const at::Tensor& pair_tables, int64_t elements,
                  int64_t rows, int64_t intervals, double cutoff) {
    TORCH_CHECK(intervals > 0 && cutoff > 0, "tables need positive intervals and cutoff");
    kept_.push_back(check.indices(pair_tables, "pair_tables", {elements, elements},
                                  rows / (intervals + kSplineTaps - 1)));
    job.pair_tables = records_of<int64_t>(kept_.back());
    job.element_count = elements;
    job.weight_rows = rows;
    job.intervals = intervals;
    job.cutoff = static_cast<T>(cutoff);
  }

  at::Tensor checked_weights(const Checker& check, const at::Tensor& weights) const {
    return check.real(
        weights, "weights",
        {job.channels / kChannelBlock, job.weight_rows, job.path_count, kChannelBlock});
  }

  Convolution<T> job{};

 private:
  ConvolutionPlan(const Graph& graph, int64_t source_components, int64_t channels)
      : kept_{graph.offsets.tensor, graph.neighbors, graph.species} {
    TORCH_CHECK(channels > 0 && channels % kChannelBlock == 0, "pad channels to a multiple of ",
                kChannelBlock);
    job.offsets = records_of<int64_t>(graph.offsets.tensor);
    job.neighbors = records_of<int64_t>(graph.neighbors);
    job.species = records_of<int64_t>(graph.species);
    job.channels = channels;
    job.source_stride = source_components * channels;
    job.weight_rows = graph.neighbors.numel();
  }

  void add_path(const int64_t* row, const at::TensorAccessor<T, 3>& coupling,
                int64_t source_components) {
    const int64_t source_first = row[0], source_width = row[1], degree = row[2];
    const int64_t output_first = row[3], output_width = row[4], output_stride = row[5];
    TORCH_CHECK(degree >= 0 && degree <= kMaxDegree && source_width <= kMaxWidth,
                "the convolution takes degrees up to ", kMaxDegree);
    const int64_t edge_width = 2 * degree + 1;
    TORCH_CHECK(source_first >= 0 && source_width > 0 && output_first >= 0 && output_width > 0 &&
                    output_stride > 0 && source_first + source_width <= source_components &&
                    source_width <= coupling.size(0) && edge_width <= coupling.size(1) &&
                    output_width <= coupling.size(2),
                "path ", paths_.size(), " does not fit the source or the coupling");
    const int term_begin = static_cast<int>(terms_.size());
    for (int64_t i = 0; i < source_width; ++i) {
      for (int64_t j = 0; j < edge_width; ++j) {
        for (int64_t k = 0; k < output_width; ++k) {
          if (const T value = coupling[i][j][k]; value != 0) {
            terms_.push_back(
                {int(i * edge_width + j), int(output_first + k * output_stride), value});
          }
        }
      }
    }
    paths_.push_back({int(source_first), int(source_width), int(degree), job.moment_count,
                      term_begin, int(terms_.size())});
    job.moment_count += static_cast<int>(source_width * edge_width);
    job.max_degree = std::max(job.max_degree, int(degree));
    job.output_width =
        std::max(job.output_width, output_first + (output_width - 1) * output_stride + 1);
  }

  std::vector<ConvolutionPath> paths_;
  std::vector<CouplingTerm<T>> terms_;
  std::vector<at::Tensor> kept_;
};

}  // namespace torchmlip
