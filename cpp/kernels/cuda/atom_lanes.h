// Runs a body that works on one atom at a time, with one channel in each thread. The threads never
// meet: each adds its own share of a sum over channels, atomically.
#pragma once

#include "kernels/cuda/lanes.h"
#include "kernels/hops.h"
#include "kernels/triplets.h"

namespace torchmlip::cuda {

template <class T, bool IsDual>
struct AtomLanes {
  using N = Scalar<T, IsDual>;
  using S = N;
  using Sum = N;

  int64_t channel;

  template <class Work>
  MLIP_DEVICE void for_each(const Work& work) const {
    work(channel);
  }

  static MLIP_DEVICE N& scratch(int row, int64_t) { return own_numbers<N>()[row]; }

  static MLIP_DEVICE T load(const T* from) { return *from; }
  static MLIP_DEVICE N load(const Input<T>& from, int64_t index) {
    return cuda::load<IsDual>(from, index);
  }
  static MLIP_DEVICE S scalar(const Input<T>& from, int64_t index) { return load(from, index); }
  static MLIP_DEVICE S total(const Sum& sum) { return sum; }

  static MLIP_DEVICE void add(T* to, T value) { *to += value; }
  static MLIP_DEVICE void add_shared(T* to, T value) { atomicAdd(to, value); }
  static MLIP_DEVICE void add_scalar(T* to, const S& value) { atomicAdd(to, result_of(value)); }
};

template <class T, bool IsDual, template <class, class> class Body, class Job>
MLIP_DEVICE void run_atoms(const AtomCall<T, Job>& call) {
  const int64_t row = call.rows.begin + thread_in_grid() / call.job.channels;
  if (row >= call.rows.end) return;
  const AtomLanes<T, IsDual> lanes{thread_in_grid() % call.job.channels};
  Body<T, AtomLanes<T, IsDual>> body(call.job, lanes, row);
  call.grad_output ? body.backward(call.grad_output, call.gradients) : body.forward(call.output);
}

}  // namespace torchmlip::cuda
