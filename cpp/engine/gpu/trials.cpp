#include "engine/gpu/trials.h"

#include <chrono>

#include "engine/gpu/atom_trials.h"
#include "engine/gpu/first_use.h"
#include "engine/gpu/stream.h"
#include "engine/gpu/trial_problem.h"

namespace torchmlip {
namespace {

constexpr int64_t kComparedAtoms = 18, kMostTimedAtoms = 10000;
constexpr double kLongEnough = 1e-3;  // seconds

// Each of these sets a kernel's job up, and returns how to run it.
template <class T>
struct Jobs {
  using Problem = TrialProblem<T>;
  static constexpr int64_t kChannels = Problem::kChannels, kElements = Problem::kElements;

  static Run over_edges(Problem& p, bool is_dual, bool is_message, bool is_backward) {
    const Convolution<T> job = p.convolution(is_message);
    const Passes<T>& all = p.kernels.passes(is_dual);
    const EdgePasses<T> passes = is_message ? all.message : all.convolution;
    const Launch launch = p.launch(p.kernels.convolution_scratch_bytes(job, p.atoms));
    const int64_t outputs = p.atoms * job.output_width * kChannels;
    if (!is_backward) return std::bind(passes.forward, job, launch, p.result(outputs));
    const ConvolutionGradients<T> gradients{p.result(p.atoms * job.source_stride),
                                            p.result(3 * p.edges),
                                            p.result(job.weight_rows * job.path_count * kChannels)};
    return std::bind(passes.backward, job, launch, p.random(outputs), gradients);
  }

  static Run factored(Problem& p, bool is_backward) {
    constexpr int kFeatures = 3, kShared = 2, kPaths = 2 * (kMaxDegree + 1);
    constexpr int kFunctions = kShared + kFeatures + kPaths,
                  kValues = 1 + kFeatures * kShared + kPaths;
    const Convolution<T> job = p.convolution(false, kFunctions);
    const PairFactors<T> factors{kFeatures,
                                 kShared,
                                 kFunctions,
                                 kValues,
                                 p.constant(std::vector{0, 0, 1, 1, 1, 2, 2, 2, 0, 1}),
                                 p.constant(std::vector{kShared, 0}),
                                 p.random(kElements * kElements * kValues * kChannels),
                                 p.kMostEdges};
    const StepKernels<T>& steps = *p.kernels.steps;
    const Launch launch = p.launch(steps.factored_scratch_bytes(job, factors, p.atoms));
    const int64_t outputs = p.atoms * job.output_width * kChannels;
    if (!is_backward)
      return std::bind(steps.factored_forward, job, factors, launch, p.result(outputs));
    const ConvolutionGradients<T> gradients{p.result(p.atoms * job.source_stride),
                                            p.result(3 * p.edges), nullptr};
    return std::bind(steps.factored_backward, job, factors, launch, p.random(outputs), gradients);
  }

  static Run polynomial(Problem& p, bool is_dual) {
    const Polynomial<T> job = p.polynomial(4);
    const Launch launch = p.launch(p.kernels.polynomial_scratch_bytes(job, p.atoms));
    T* const output = p.result(p.atoms * 4 * kChannels);
    const T* const incoming = p.random(p.atoms * 4 * kChannels);
    const PolynomialGradients<T> gradients{p.result(p.atoms * job.terms.input_width * kChannels),
                                           p.result(kElements * job.terms.term_count * kChannels)};
    return [=, passes = p.kernels.passes(is_dual)] {
      passes.polynomial_forward(job, launch, output);
      passes.polynomial_backward(job, launch, incoming, gradients);
    };
  }

  // Every kind of task, most of them on the result of the one before.
  static Run rows(Problem& p) {
    const StepKernels<T>& steps = *p.kernels.steps;
    const Linear map = p.linear();
    const Launch all = p.launch();
    const int64_t wide = map.output_stride;
    const T *input = p.random(p.atoms * map.input_stride),
            *positive = p.random(p.atoms * wide, 1, 2);
    const T *matrices = p.random(kElements * map.element_stride), *weights = p.random(2 * wide);
    T *x = p.result(p.atoms * wide), *y = p.result(p.atoms * wide), *row = p.result(wide);
    T *narrow = p.result(p.atoms * kChannels), *block = p.result(p.atoms * kChannelBlock);
    T* const pooled = p.result(kElements * wide);
    double *energies = p.template result<double>(p.atoms), *sums = p.template result<double>(wide);
    double* const forces = p.template result<double>(3 * p.atoms);
    const T* const directions = p.random(p.atoms * 3 * kChannelBlock);
    return [=, &p] {
      p.kernels.linear_product(map, all, input, matrices, x, false);
      steps.clear_rows(y, wide, all);
      for (const Function function :
           {Function::kSilu, Function::kTanh, Function::kRelu, Function::kSigmoid}) {
        steps.activate({function, 1, T(0.1), wide, x, nullptr, y, true}, all);
      }
      for (const Function function : {Function::kSqrt, Function::kReciprocal}) {
        steps.activate({function, 1, T(0.1), wide, positive, x, y, true}, all);
      }
      steps.dot({x, y, narrow, 4, kChannels, false}, all);
      steps.multiply({y, narrow, x, 4, kChannels, true}, all);
      steps.project({x, y, block, 1, wide, true, 3}, all);
      steps.scale({x, block, y, 1, wide, false, 3}, all);
      steps.copy_rows({{weights, wide, p.species}, {y, wide}, wide, true, 2}, all);
      steps.move_rows({{x, wide}, {pooled, wide, p.species}, wide, true, 1, true}, all);
      steps.read_out({wide, weights, weights + wide, 0.7, 0.1, p.order, y, nullptr, energies, x},
                     all);
      steps.direct_forces({0.7, p.order, directions, nullptr, forces}, all);
      steps.sum_rows(x, wide, all, sums);
      steps.round_sums({sums, 0.5, row, wide, false}, {0, 1, nullptr, all.stream});
    };
  }

  static Run matrix_gradient(Problem& p) {
    const Linear job = p.linear();
    const T* const input = p.random(p.atoms * job.input_stride);
    const T* const incoming = p.random(p.atoms * job.output_stride);
    return std::bind(p.kernels.linear_matrix_gradient, job, p.launch(), input, incoming,
                     p.result(kElements * job.element_stride));
  }

  static Run start_edges(Problem& p) {
    EdgeState<T> state = p.edge_state();
    state.vectors = p.result(3 * p.edges);
    return std::bind(p.kernels.steps->start_edges, state, p.launch());
  }

  static Run sum_forces(Problem& p) {
    const auto sums = [&](int64_t count) { return p.template result<double>(count); };
    const ForceSums all{sums(3 * p.atoms), sums(9), sums(9 * p.atoms), sums(9 * p.atoms)};
    return std::bind(p.kernels.steps->sum_forces, p.edge_state(), p.launch(), all);
  }

  template <class Job>
  static Run edge_term(Problem& p, EdgeTermPasses<T, Job> passes, const Job& job) {
    return [=, state = p.edge_state(), atoms = p.order, launch = p.launch()] {
      passes.forward(job, state, atoms, launch), passes.backward(job, state, atoms, launch);
    };
  }
  static const double* by_pair(Problem& p, int count, double low, double high) {
    return p.template random<double>(count * kElements * kElements, low, high);
  }
  static Run handover(Problem& p) {
    return edge_term(p, p.kernels.steps->handover,
                     {p.repulsion(), by_pair(p, 1, 1.8, 2.2), p.kCutoff, p.kCutoff, 1.8, 0.1, 0.15,
                      20, p.template result<double>(p.atoms)});
  }
  static Run mean_binding(Problem& p) {
    return edge_term(p, p.kernels.steps->mean_binding, {by_pair(p, 1, 1, 3), p.kCutoff, 2.2});
  }
  static Run added_core(Problem& p) {
    return edge_term(p, p.kernels.steps->added_core,
                     {p.repulsion(), by_pair(p, 1, 1.8, 2.2), 0.1, by_pair(p, 2, 2.0, 2.6),
                      by_pair(p, 1, -1, 1), 2, 2, 3, p.result(p.atoms), false});
  }
  static Run neighbor_cap(Problem& p) {
    const auto indices = [&](int64_t count) { return p.template result<int64_t>(count); };
    return edge_term(
        p, p.kernels.steps->neighbor_cap,
        {9, T(0.01), indices(p.atoms), indices(p.edges), indices(p.edges), p.result(3 * p.edges)});
  }
};

double seconds_of(const Run& run, Backend& backend) {
  const auto start = std::chrono::steady_clock::now();
  run(), backend.wait();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

template <class T, class Make>
KernelTrial try_kernel(Backend& gpu, const std::string& name, const Make& make) {
  KernelTrial trial{name, 0, tolerance_for(sizeof(T) == 8)};
  for (int64_t atoms = kComparedAtoms; atoms <= kMostTimedAtoms; atoms *= 8) {
    const std::lock_guard turn(gpu);
    TrialProblem<T> there(gpu, atoms), here(host_backend(), atoms);
    const Run on_gpu = make(there), on_cpu = make(here);
    seconds_of(on_gpu, gpu), on_cpu();  // the first call also loads the kernel
    const auto found = there.results(), expected = here.results();
    for (size_t k = 0; k < expected.size(); ++k) {
      trial.deviation = std::max(trial.deviation, deviation_of(found[k], expected[k]));
    }
    trial.atoms = atoms;
    trial.gpu_seconds = seconds_of(on_gpu, gpu);
    trial.cpu_seconds = seconds_of(on_cpu, host_backend());
    if (trial.gpu_seconds > kLongEnough) break;
  }
  return trial;
}

template <class T>
void try_precision(Backend& gpu, std::vector<KernelTrial>& trials) {
  using All = Jobs<T>;
  using OverAtoms = AtomTrials<T>;
  const auto add = [&](const char* stem, bool is_dual, auto job, auto... choices) {
    const auto make = [&](TrialProblem<T>& problem) { return job(problem, choices...); };
    trials.push_back(try_kernel<T>(gpu, kernel_name<T>(stem, is_dual), make));
  };
  for (const bool is_dual : {false, true}) {
    add("convolution_forward", is_dual, All::over_edges, is_dual, false, false);
    add("convolution_backward", is_dual, All::over_edges, is_dual, false, true);
    add("message_forward", is_dual, All::over_edges, is_dual, true, false);
    add("message_backward", is_dual, All::over_edges, is_dual, true, true);
    add("polynomial", is_dual, All::polynomial, is_dual);
    add("triplets", is_dual, OverAtoms::triplets, is_dual);
    add("hops", is_dual, OverAtoms::hops, is_dual);
    add("mixing", is_dual, OverAtoms::mixing, is_dual);
    add("tensor_message", is_dual, OverAtoms::tensor_message, is_dual);
    add("tensor_overlap", is_dual, OverAtoms::tensor_overlap, is_dual);
    add("attention", is_dual, OverAtoms::attention, is_dual);
  }
  add("listing", false, OverAtoms::listing);
  add("matching", false, OverAtoms::matching);
  add("list_geometry", false, OverAtoms::list_geometry);
  add("radial_rows", false, OverAtoms::radial_rows);
  add("factored_forward", false, All::factored, false);
  add("factored_backward", false, All::factored, true);
  add("rows", false, All::rows);
  add("matrix_gradient", false, All::matrix_gradient);
  add("start_edges", false, All::start_edges);
  add("sum_forces", false, All::sum_forces);
  add("handover", false, All::handover);
  add("mean_binding", false, All::mean_binding);
  add("added_core", false, All::added_core);
  add("neighbor_cap", false, All::neighbor_cap);
}

}  // namespace

std::vector<KernelTrial> try_kernels(int index) {
  Backend& gpu = gpu_backend(index);
  std::vector<KernelTrial> trials = {
      {"listed_edges", edge_deviation(gpu, false), tolerance_for(true)},
      {"searched_edges", edge_deviation(gpu, true), tolerance_for(true)}};
  try_precision<float>(gpu, trials);
  try_precision<double>(gpu, trials);
  return trials;
}

}  // namespace torchmlip
