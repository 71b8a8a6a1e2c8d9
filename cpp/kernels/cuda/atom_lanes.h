// Runs the bodies of kernels/atom_body.h in CUDA: a warp for each atom.
#pragma once

#include "kernels/atom_bodies.h"
#include "kernels/cuda/lanes.h"

namespace torchmlip::cuda {

template <class Real, bool IsDual>
struct WarpLanes {
  using T = Real;
  using V = T;
  using Sum = T;
  static constexpr bool kIsDual = IsDual;
  static constexpr int kGroup = 4;

  template <class Work>
  static MLIP_DEVICE void for_items(int64_t begin, int64_t end, const Work& work) {
    MLIP_NO_UNROLL
    for (int64_t item = begin + threadIdx.x % kWarp; item < end; item += kWarp) work(item);
  }
  template <class Work>
  static MLIP_DEVICE void for_each(int64_t count, const Work& work) {
    for_items(0, count, work);
  }
  static MLIP_DEVICE bool is_first() { return threadIdx.x % kWarp == 0; }
  static MLIP_DEVICE void sync() { __syncwarp(); }

  static MLIP_DEVICE T load(const T* from) { return *from; }
  static MLIP_DEVICE void store(T* to, T value) { *to = value; }
  static MLIP_DEVICE void add_shared(T* to, T value) { atomicAdd(to, value); }
  static MLIP_DEVICE void add_item(T* to, T value) { atomicAdd(to, value); }

  static MLIP_DEVICE T sum_lanes(T sum) { return sum_over_lanes<kWarp>(sum); }
  template <class Get>
  static MLIP_DEVICE void set_totals(T* to, int count, const Get& sum) {
    const T total = own_total(sum);
    if (int(threadIdx.x % kWarp) < count) to[threadIdx.x % kWarp] = total;
  }
  template <class Get>
  static MLIP_DEVICE void add_totals(T* to, int count, const Get& sum) {
    const T total = own_total(sum);
    if (int(threadIdx.x % kWarp) < count) to[threadIdx.x % kWarp] += total;
  }

  // It stays finite, as on a CPU.
  static MLIP_DEVICE T exponential(T x) {
    constexpr T kLimit = sizeof(T) == 4 ? 80 : 700;
    return exp(x > kLimit ? kLimit : x);
  }
  static MLIP_DEVICE T root(T x) { return sqrt(x); }

 private:
  // Lane k gets that of sum(k).
  template <class Get>
  static MLIP_DEVICE T own_total(const Get& sum) {
    const T sums[kGroup] = {sum(0), sum(1), sum(2), sum(3)};
    return sum_over_lanes<kWarp, kTeam>(sum_each_over_team<kGroup>(sums));
  }
};

template <bool IsDual, class T, class Job>
MLIP_DEVICE void run_atoms(const AtomCall<T, Job>& call) {
  const int64_t warp = thread_in_grid() / kWarp, atom = call.rows.begin + warp;
  if (atom >= call.rows.end) return;
  T* const scratch = call.scratch + warp * (1 + IsDual) * call.job.scratch_numbers();
  AtomBody<Job, WarpLanes<T, IsDual>> body(call.job, scratch, atom);
  call.is_backward ? body.backward(call.grad_output, call.gradients) : body.forward(call.output);
}

}  // namespace torchmlip::cuda
