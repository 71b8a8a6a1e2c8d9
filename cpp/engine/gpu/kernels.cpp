// The table of kernels for a GPU: each entry launches one of kernels/cuda/kernels.cu.
#include <algorithm>

#include "engine/gpu/stream.h"

namespace torchmlip::cuda {
namespace {

// Fewer would repeat the geometry for more groups of paths, and more would leave room for fewer
// warps.
constexpr int kMomentsInGroup = 48;

Stream& stream_of(const Launch& launch) { return *static_cast<Stream*>(launch.stream); }
RowRange rows_of(const Launch& launch) { return {launch.begin, launch.end}; }
int64_t count_of(const Launch& launch) { return launch.end - launch.begin; }

template <class T, bool IsDual>
struct Layers {
  static constexpr int kNumberBytes = (IsDual ? 2 : 1) * sizeof(T);

  static void over_edges(const char* stem, EdgeCall<T> call, const Launch& launch, int numbers) {
    call.rows = rows_of(launch);
    call.record_bytes = edge_record_bytes(kNumberBytes, call.job.max_degree);
    call.lane_numbers = numbers;
    stream_of(launch).launch(
        kernel_name<T>(stem, IsDual), call,
        {count_of(launch) * call.job.channels, call.record_bytes + numbers * int(sizeof(T))});
  }

  static void factored_forward(const Convolution<T>& job, const PairFactors<T>& factors,
                               const Launch& launch, T* output) {
    over_edges(factors.values ? "factored_forward" : "convolution_forward",
               {job, factors, {}, output, nullptr, {}, 0, 0}, launch,
               std::min(job.most_moments, kMostRows * (2 * job.max_degree + 1)));
  }
  static void factored_backward(const Convolution<T>& job, const PairFactors<T>& factors,
                                const Launch& launch, const T* grad_output,
                                const ConvolutionGradients<T>& gradients) {
    over_edges(factors.values ? "factored_backward" : "convolution_backward",
               {job, factors, {}, nullptr, grad_output, gradients, 0, 0}, launch,
               std::min(job.moment_count, std::max(job.most_moments, kMomentsInGroup)));
  }
  static void convolution_forward(const Convolution<T>& job, const Launch& launch, T* output) {
    factored_forward(job, {}, launch, output);
  }
  static void convolution_backward(const Convolution<T>& job, const Launch& launch,
                                   const T* grad_output, const ConvolutionGradients<T>& gradients) {
    factored_backward(job, {}, launch, grad_output, gradients);
  }

  static void message_forward(const Convolution<T>& job, const Launch& launch, T* output) {
    over_edges("message_forward", {job, {}, {}, output, nullptr, {}, 0, 0}, launch, 0);
  }
  static void message_backward(const Convolution<T>& job, const Launch& launch,
                               const T* grad_output, const ConvolutionGradients<T>& gradients) {
    over_edges("message_backward", {job, {}, {}, nullptr, grad_output, gradients, 0, 0}, launch, 0);
  }

  static void polynomial(const PolynomialCall<T>& call, const Launch& launch) {
    const int numbers = call.job.terms.input_width + call.job.terms.output_width + 2;
    const int64_t even_rows = (count_of(launch) + 1) / 2 * 2;
    stream_of(launch).launch(kernel_name<T>("polynomial", IsDual), call,
                             {even_rows * call.job.channels, numbers * kNumberBytes, 1});
  }
  static void polynomial_forward(const Polynomial<T>& job, const Launch& launch, T* output) {
    polynomial({job, rows_of(launch), output, nullptr, {}}, launch);
  }
  static void polynomial_backward(const Polynomial<T>& job, const Launch& launch,
                                  const T* grad_output, const PolynomialGradients<T>& gradients) {
    polynomial({job, rows_of(launch), nullptr, grad_output, gradients}, launch);
  }
  static void with_slopes(const Polynomial<T>& job, const Launch& launch, T* output, T* slopes) {
    polynomial({job, rows_of(launch), output, nullptr, {slopes, nullptr}}, launch);
  }

  template <class Job>
  struct OverAtoms {
    static void run(AtomCall<T, Job> call, const Launch& launch) {
      call.scratch = static_cast<T*>(launch.scratch);
      stream_of(launch).launch(kernel_name<T>(Job::kName, IsDual), call,
                               {count_of(launch) * kWarp});
    }
    static void forward(const Job& job, const Launch& launch, T* output) {
      run({job, rows_of(launch), false, nullptr, output, nullptr, {}}, launch);
    }
    static void backward(const Job& job, const Launch& launch, const T* grad_output,
                         const AtomGradients<T>& gradients) {
      run({job, rows_of(launch), true, nullptr, nullptr, grad_output, gradients}, launch);
    }
  };

  static constexpr Passes<T> kPasses = {{convolution_forward, convolution_backward},
                                        {message_forward, message_backward},
                                        polynomial_forward,
                                        polynomial_backward};
};

// Each of these says which rows its task reads and writes.
template <class T>
struct RowTasks {
  using Access = Stream::Access;
  using Task = RowTask<T>;

  static Access reads(const T* rows, int64_t width, bool writes = false) {
    return {rows, width * int64_t{sizeof(T)}, width * int64_t{sizeof(T)}, writes};
  }
  static Access writes(const T* rows, int64_t width) { return reads(rows, width, true); }

  static void copy(const RowCopy<T>& job, const Launch& launch) {
    const auto access = [&](const auto& view, bool is_written) {
      return Access{view.index ? nullptr : view.data, view.stride * int64_t{sizeof(T)},
                    job.width * int64_t{sizeof(T)}, is_written};
    };
    stream_of(launch).add(Task{.work = RowWork::kCopy, .follows = true, .copy = job}, launch,
                          {access(job.from, false), access(job.to, true)});
  }
  static void move(const RowCopy<T>& job, const Launch& launch) {
    stream_of(launch).flush(), copy(job, launch), stream_of(launch).flush();
  }
  static void clear(T* rows, int64_t width, const Launch& launch) {
    copy({{nullptr, 0}, {rows, width}, width}, launch);
  }
  static void sum(const T* rows, int64_t width, const Launch& launch, double* sums) {
    stream_of(launch).add(Task{.work = RowWork::kSum, .follows = true, .sum = {rows, width, sums}},
                          launch, {reads(rows, width)});
  }
  static void round(const RoundedSums<T>& job, const Launch& launch) {
    stream_of(launch).add(Task{.work = RowWork::kRound, .follows = true, .rounded = job}, launch,
                          {writes(job.to, job.width)});
  }

  template <RowWork kWork>
  static void product(const RowProduct<T>& job, const Launch& launch) {
    const int64_t whole = job.components * job.channels;
    const bool is_by_channel = kWork == RowWork::kMultiply || kWork == RowWork::kDot;
    const bool is_sum = kWork == RowWork::kDot || kWork == RowWork::kProject;
    const int64_t narrow = is_by_channel ? job.channels : kChannelBlock;
    stream_of(launch).add(Task{.work = kWork, .follows = true, .product = job}, launch,
                          {reads(job.first, whole), reads(job.second, is_sum ? whole : narrow),
                           writes(job.output, is_sum ? narrow : whole)});
  }

  static void activate(const Activation<T>& job, const Launch& launch) {
    stream_of(launch).add(Task{.work = RowWork::kActivate, .follows = true, .activation = job},
                          launch,
                          {reads(job.input, job.width), reads(job.grad_output, job.width),
                           writes(job.output, job.width)});
  }
  static void read_out(const Readout<T>& job, const Launch& launch) {
    stream_of(launch).add(Task{.work = RowWork::kReadOut, .follows = true, .readout = job}, launch,
                          {reads(job.hidden, job.width), writes(job.grad_hidden, job.width)});
  }
  static void direct_forces(const DirectForces<T>& job, const Launch& launch) {
    stream_of(launch).add(Task{.work = RowWork::kDirectForces, .follows = true, .direct = job},
                          launch, {reads(job.vectors, 3 * kChannelBlock)});
  }

  static BlockProduct<T> degree_of(const Linear& job, int block, const T* input, const T* factor,
                                   T* output, bool add) {
    return {job.blocks[block],
            job.input_stride,
            job.output_stride,
            job.element_stride,
            job.order,
            job.species,
            input,
            factor,
            output,
            add};
  }
  static void linear(const Linear& job, const Launch& launch, const T* input, const T* matrices,
                     T* output, bool add) {
    for (int b = 0; b < job.block_count; ++b) {
      const BlockProduct<T> product = degree_of(job, b, input, matrices, output, add);
      stream_of(launch).add(Task{.work = RowWork::kLinear, .follows = b == 0, .linear = product},
                            launch,
                            {reads(input, job.input_stride), writes(output, job.output_stride)});
    }
  }
  static void matrix_gradient(const Linear& job, const Launch& launch, const T* input,
                              const T* grad_outputs, T* gradient) {
    using Call = MatrixGradientCall<T>;
    const int64_t runs = (count_of(launch) + Call::kAtoms - 1) / Call::kAtoms;
    for (int b = 0; b < job.block_count; ++b) {
      const Call call{degree_of(job, b, input, grad_outputs, gradient, true), rows_of(launch)};
      stream_of(launch).launch(kernel_name<T>("matrix_gradient"), call,
                               {runs * job.blocks[b].depth * job.blocks[b].width / 16});
    }
  }
};

template <class T>
struct EdgeWalks {
  static void walk(const char* stem, const EdgeState<T>& state, const Launch& launch,
                   const ForceSums& sums) {
    stream_of(launch).launch(kernel_name<T>(stem), EdgeWalkCall<T>{state, rows_of(launch), sums},
                             {count_of(launch) * kTeam});
  }
  static void start(const EdgeState<T>& state, const Launch& launch) {
    walk("start_edges", state, launch, {});
  }
  static void sum_forces(const EdgeState<T>& state, const Launch& launch, const ForceSums& sums) {
    walk("sum_forces", state, launch, sums);
  }

  template <class Job, bool kIsBackward>
  static void term(const Job& job, const EdgeState<T>& state, const int64_t* atoms,
                   const Launch& launch) {
    if (std::is_same_v<Job, MeanBinding> && !kIsBackward) return;  // it does nothing
    const char* stem = std::is_same_v<Job, Handover>       ? "handover"
                       : std::is_same_v<Job, MeanBinding>  ? "mean_binding"
                       : std::is_same_v<Job, AddedCore<T>> ? "added_core"
                                                           : "neighbor_cap";
    const EdgeTermCall<T, Job> call{job, state, atoms, rows_of(launch), kIsBackward};
    stream_of(launch).launch(kernel_name<T>(stem), call, {count_of(launch)});
  }
  template <class Job>
  static constexpr EdgeTermPasses<T, Job> kPasses = {term<Job, false>, term<Job, true>};
};

// Shared memory serves in its place.
template <class... Arguments>
int64_t no_scratch(Arguments...) {
  return 0;
}

template <class T>
constexpr StepKernels<T> kSteps = {.copy_rows = RowTasks<T>::copy,
                                   .move_rows = RowTasks<T>::move,
                                   .clear_rows = RowTasks<T>::clear,
                                   .sum_rows = RowTasks<T>::sum,
                                   .round_sums = RowTasks<T>::round,
                                   .multiply = RowTasks<T>::template product<RowWork::kMultiply>,
                                   .dot = RowTasks<T>::template product<RowWork::kDot>,
                                   .scale = RowTasks<T>::template product<RowWork::kScale>,
                                   .project = RowTasks<T>::template product<RowWork::kProject>,
                                   .activate = RowTasks<T>::activate,
                                   .read_out = RowTasks<T>::read_out,
                                   .direct_forces = RowTasks<T>::direct_forces,
                                   .factored_scratch_bytes = no_scratch,
                                   .factored_forward = Layers<T, false>::factored_forward,
                                   .factored_backward = Layers<T, false>::factored_backward,
                                   .start_edges = EdgeWalks<T>::start,
                                   .handover = EdgeWalks<T>::template kPasses<Handover>,
                                   .mean_binding = EdgeWalks<T>::template kPasses<MeanBinding>,
                                   .added_core = EdgeWalks<T>::template kPasses<AddedCore<T>>,
                                   .neighbor_cap = EdgeWalks<T>::template kPasses<NeighborCap<T>>,
                                   .sum_forces = EdgeWalks<T>::sum_forces};

template <class T>
constexpr KernelsOverAtoms<T> kOverAtoms = {
    LayerKernels<T>::template from<Layers<T, false>::template OverAtoms>(),
    LayerKernels<T>::template from<Layers<T, true>::template OverAtoms>(),
    ListKernels<T>::template from<Layers<T, false>::template OverAtoms>(),
    [](int64_t numbers, int64_t atoms) { return numbers * atoms * int64_t{sizeof(T)}; }};

template <class T>
constexpr Kernels<T> kKernels = {.plain = Layers<T, false>::kPasses,
                                 .dual = Layers<T, true>::kPasses,
                                 .convolution_scratch_bytes = no_scratch,
                                 .polynomial_scratch_bytes = no_scratch,
                                 .polynomial_with_slopes = Layers<T, false>::with_slopes,
                                 .linear_product = RowTasks<T>::linear,
                                 .linear_matrix_gradient = RowTasks<T>::matrix_gradient,
                                 .silu_derivative = nullptr,
                                 .steps = &kSteps<T>,
                                 .over_atoms = &kOverAtoms<T>};

}  // namespace
}  // namespace torchmlip::cuda

const torchmlip::KernelSet& torchmlip::cuda_kernels() {
  static constexpr KernelSet kSet = {cuda::kKernels<float>, cuda::kKernels<double>};
  return kSet;
}
