// torchmlip::convolution and torchmlip::message. Their namesakes in python/torchmlip/ops describe
// the arguments.
#include "ops/convolution.h"

#include <torch/library.h>

#include "ops/autograd.h"
#include "ops/cuda.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

enum ConvolutionOperand { kSource, kVectors, kWeights };

template <class T>
struct BoundConvolution : BoundKernel {
  BoundConvolution(ConvolutionPlan<T> made, const Graph& graph, bool message)
      : plan(std::move(made)),
        is_message(message),
        owned(graph.owned),
        ranges(graph.species.device(), owned, graph.first_edges()),
        kernels(kernel_set(graph.species.device()).of<T>()) {}

  const ConvolutionPlan<T> plan;
  const bool is_message;
  const int64_t owned;
  const ThreadRanges ranges;
  const Kernels<T>& kernels;

  const EdgePasses<T>& passes(const Operands& operands) const {
    const Passes<T>& all = kernels.passes(operands.is_dual());
    return is_message ? all.message : all.convolution;
  }

  Convolution<T> job_for(const Operands& operands) const {
    Convolution<T> job = plan.job;
    job.source = operands.get<T>(kSource);
    job.vectors = operands.get<T>(kVectors);
    job.weights = operands.get<T>(kWeights);
    return job;
  }

  at::Tensor forward(const Operands& operands) const override {
    const Convolution<T> job = job_for(operands);
    const at::Tensor output =
        at::empty({owned, job.output_width, job.channels}, operands.values[kSource].options());
    ranges.run(kernels.convolution_scratch_bytes(job, owned), [&](int64_t, const Launch& launch) {
      passes(operands).forward(job, launch, data_or_null<T>(output));
    });
    return output;
  }

  Tensors backward(const Operands& operands, const at::Tensor& grad_output,
                   const std::vector<bool>& wanted) const override {
    const Convolution<T> job = job_for(operands);
    SharedSum grad_source(operands.values[kSource], wanted[kSource], ranges.count());
    // What belongs to an edge belongs to one atom, so all ranges can write to one array.
    SharedSum grad_vectors(operands.values[kVectors], wanted[kVectors], 1);
    const bool tabulated = job.intervals > 0;
    SharedSum grad_weights(operands.values[kWeights], wanted[kWeights],
                           tabulated ? ranges.count() : 1);
    const auto kernel = passes(operands).backward;
    ranges.run(kernels.convolution_scratch_bytes(job, owned),
               [&](int64_t thread, const Launch& at) {
                 kernel(job, at, grad_output.const_data_ptr<T>(),
                        {grad_source.data<T>(thread), grad_vectors.data<T>(0),
                         grad_weights.data<T>(tabulated ? thread : 0)});
               });
    return {std::move(grad_source).total(), std::move(grad_vectors).total(),
            std::move(grad_weights).total()};
  }
};

// Without `paths` it is a message.
at::Tensor convolution(const at::Tensor& source, const at::Tensor& vectors,
                       const at::Tensor& weights, const at::Tensor& offsets,
                       const at::Tensor& neighbors, const at::Tensor& species,
                       const at::Tensor& paths, const at::Tensor& coupling,
                       const std::optional<at::Tensor>& pair_tables, int64_t intervals,
                       double cutoff, double joint, int64_t intervals_before) {
  return with_precision(source, [&]<class T>(T) {
    const Checker check(source);
    const at::Tensor sources = check.real(source, "source", {-1, -1, -1});
    const at::Tensor edge_vectors = check.real(vectors, "vectors", {-1, 3});
    const int64_t elements = pair_tables ? pair_tables->size(0) : INT32_MAX;
    const Graph graph(check, offsets, neighbors, species, vectors.size(0), elements);
    TORCH_CHECK(source.size(0) == graph.atoms || source.size(0) == 1,
                "source must have one row for each of the ", graph.atoms, " atoms, or one for all");

    const int64_t components = source.size(1), channels = source.size(2);
    auto plan = paths.defined()
                    ? ConvolutionPlan<T>(check, graph, paths, coupling, components, channels)
                    : ConvolutionPlan<T>::of_message(graph, components, channels);
    if (source.size(0) == 1) plan.job.source_stride = 0;
    if (pair_tables) {
      plan.use_tables(check, *pair_tables, elements, weights.size(1), intervals, cutoff);
      if (intervals_before) set_joint(joint, intervals_before, plan.job);
    }
    const at::Tensor edge_weights = plan.checked_weights(check, weights);
    return apply_kernel(
        c10::make_intrusive<BoundConvolution<T>>(std::move(plan), graph, !paths.defined()),
        {sources, edge_vectors, edge_weights});
  });
}

at::Tensor message(const at::Tensor& source, const at::Tensor& vectors, const at::Tensor& weights,
                   const at::Tensor& offsets, const at::Tensor& neighbors,
                   const at::Tensor& species, const std::optional<at::Tensor>& pair_tables,
                   int64_t intervals, double cutoff) {
  return convolution(source, vectors, weights, offsets, neighbors, species, {}, {}, pair_tables,
                     intervals, cutoff, 0, 0);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "convolution(Tensor source, Tensor vectors, Tensor weights, Tensor offsets, "
      "Tensor neighbors, Tensor species, Tensor paths, Tensor coupling, Tensor? pair_tables, "
      "int intervals, float cutoff, float joint=0., int intervals_before=0) -> Tensor",
      convolution);
  library.def(
      "message(Tensor source, Tensor vectors, Tensor weights, Tensor offsets, Tensor neighbors, "
      "Tensor species, Tensor? pair_tables, int intervals, float cutoff) -> Tensor",
      message);
}

}  // namespace torchmlip
