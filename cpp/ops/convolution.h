// A convolution's job, from the tensors that python/torchmlip/ops/convolution.py describes.
#pragma once

#include "engine/codegen/routines.h"
#include "engine/kernel_jobs.h"
#include "ops/graph.h"
#include "ops/memo.h"

namespace torchmlip {

// Fills all of `job` but the three inputs, and keeps what it points to alive.
template <class T>
class ConvolutionPlan {
 public:
  // Rows of `table`: first source component, source width, edge degree, first output component,
  // output width, output stride.
  ConvolutionPlan(const Checker& check, const Graph& graph, const at::Tensor& table,
                  const at::Tensor& coupling, int64_t source_components, int64_t channels) {
    static auto& known = *new Memo<Paths>;  // never destroyed: a GPU may be gone by then
    check.typed(table, "paths", at::kLong, {-1, 6});
    check.real(coupling, "coupling", {table.size(0), -1, -1, -1});
    paths_ = known.get({table, coupling}, std::to_string(source_components), [&] {
      return std::make_shared<Paths>(check, table, coupling, source_components);
    });
    job = paths_->job;
    take_graph(graph, source_components, channels);
  }

  static ConvolutionPlan of_message(const Graph& graph, int64_t source_components,
                                    int64_t channels) {
    ConvolutionPlan plan;
    plan.take_graph(graph, source_components, channels);
    describe_message(source_components, plan.job);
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
  // Built once, since a GPU would have to send the tensors down for it.
  struct Paths {
    Paths(const Checker& check, const at::Tensor& table, const at::Tensor& coupling,
          int64_t source_components) {
      const at::Tensor rows = on_host(table.contiguous()), numbers = on_host(coupling.contiguous());
      ConvolutionTables<T> tables;
      for (int64_t p = 0; p < table.size(0); ++p) {
        tables.add_path(records_of<int64_t>(rows) + 6 * p,
                        records_of<T>(numbers) + p * (coupling.numel() / table.size(0)),
                        coupling.sizes().data() + 1, source_components, job);
      }
      job.paths = check.upload(tables.paths, kept);
      job.terms = check.upload(tables.terms, kept);
      routines = convolution_routines(tables.paths, tables.terms, job.output_width, false);
      job.routines = routines.get();
    }

    Convolution<T> job{};
    std::vector<at::Tensor> kept;
    std::shared_ptr<const Routines> routines;
  };

  ConvolutionPlan() = default;

  void take_graph(const Graph& graph, int64_t source_components, int64_t channels) {
    kept_ = {graph.offsets.tensor, graph.neighbors, graph.species};
    TORCH_CHECK(channels > 0 && channels % kChannelBlock == 0, "pad channels to a multiple of ",
                kChannelBlock);
    job.offsets = records_of<int64_t>(graph.offsets.tensor);
    job.neighbors = records_of<int64_t>(graph.neighbors);
    job.species = records_of<int64_t>(graph.species);
    job.channels = channels;
    job.source_stride = source_components * channels;
    job.weight_rows = graph.neighbors.numel();
  }

  std::shared_ptr<const Paths> paths_;
  std::vector<at::Tensor> kept_;
};

}  // namespace torchmlip
