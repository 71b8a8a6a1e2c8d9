// Runs a body that works on one atom at a time, with one channel in each thread. The threads never
// meet: each adds its own share of a sum over channels, atomically.
#pragma once

#include "kernels/cuda/warp.h"
#include "kernels/hops.h"
#include "kernels/triplets.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
struct AtomLanes {
  using N = Scalar<T, IsDual>;
  using S = N;
  using Sum = N;

  int64_t channel;
  LaneArray<N> space;

  template <class Work>
  MLIP_INLINE void for_each(const Work& work) const {
    work(channel);
  }

  MLIP_INLINE N& scratch(int row, int64_t) const { return space[row]; }

  static MLIP_INLINE T load(const T* from) { return *from; }
  static MLIP_INLINE N load(const Input<T>& from, int64_t index) {
    return MLIP_TARGET::load<IsDual>(from, index);
  }
  static MLIP_INLINE S scalar(const Input<T>& from, int64_t index) { return load(from, index); }
  static MLIP_INLINE S total(const Sum& sum) { return sum; }

  static MLIP_INLINE void add(T* to, T value) { *to += value; }
  static MLIP_INLINE void add_shared([[maybe_unused]] T* to, [[maybe_unused]] T value) {
#if defined(__CUDA_ARCH__) || !defined(__CUDACC__)  // nvcc's pass for the host has no atomics
    atomicAdd(to, value);
#endif
  }
  static MLIP_INLINE void add_scalar(T* to, const S& value) { add_shared(to, result_of(value)); }
};

template <class T>
int64_t atom_scratch_bytes(int64_t rows, int64_t channels, int64_t atoms) {
  return warps_for(atoms, channels) * kWarp * rows * int64_t{sizeof(Dual<T>)};
}

// Without `grad_outputs` it is the forward pass.
template <class T, bool IsDual, template <class, class> class Body, class Job>
MLIP_DEVICE void run_atoms(const Job& job, const Launch& launch, T* output, const T* grad_outputs,
                           const AtomGradients<T>& gradients) {
  using Lanes = AtomLanes<T, IsDual>;
  for_each_task(launch, job.channels, [&](const Task task) {
    if (!task.is_active) return;
    const Lanes lanes{task.channel, own_scratch<typename Lanes::N>(launch, Job::kScratchRows)};
    Body<T, Lanes> body(job, lanes, task.row);
    grad_outputs ? body.backward(grad_outputs, gradients) : body.forward(output);
  });
}

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    triplets_kernel(const Triplets<T> job, const Launch launch, T* output, const T* grad_outputs,
                    const AtomGradients<T> gradients) {
  run_atoms<T, IsDual, TripletBody>(job, launch, output, grad_outputs, gradients);
}

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    hops_kernel(const Hops<T> job, const Launch launch, T* output, const T* grad_outputs,
                const AtomGradients<T> gradients) {
  run_atoms<T, IsDual, HopBody>(job, launch, output, grad_outputs, gradients);
}

template <class T, class Job, auto Kernel>
struct AtomLoops {
  static void forward(const Job& job, const Launch& launch, T* output) {
    start(Kernel, job, launch, output, static_cast<const T*>(nullptr), AtomGradients<T>{});
  }
  static void backward(const Job& job, const Launch& launch, const T* grad_outputs,
                       const AtomGradients<T>& gradients) {
    if (grad_outputs) start(Kernel, job, launch, static_cast<T*>(nullptr), grad_outputs, gradients);
  }
};

}  // namespace torchmlip::MLIP_TARGET
