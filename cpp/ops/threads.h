// Threads over atoms, with results that repeat for a given thread count.
#pragma once

#include <ATen/Parallel.h>
#include <ATen/core/Tensor.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros_like.h>

#include <algorithm>
#include <vector>

#include "engine/threads.h"
#include "kernels/arguments.h"
#include "ops/cuda.h"

namespace torchmlip {

// Atoms cut into one contiguous range for each thread. A GPU takes them all as one range.
class ThreadRanges {
 public:
  // With `edge_offsets`, ranges have equal numbers of edges, else of atoms.
  ThreadRanges(at::Device device, int64_t atoms, const int64_t* edge_offsets = nullptr)
      : device_(device),
        bounds_(thread_bounds(atoms, edge_offsets, device.is_cpu() ? at::get_num_threads() : 1)) {}

  int64_t count() const { return static_cast<int64_t>(bounds_.size()) - 1; }

  int64_t begin(int64_t thread) const { return bounds_[thread]; }
  int64_t end(int64_t thread) const { return bounds_[thread + 1]; }

  // work(range, launch), with scratch of its own for each range.
  template <class Work>
  void run(int64_t scratch_bytes, const Work& work) const {
    const int64_t stride = (scratch_bytes + 63) / 64 * 64;
    const at::Tensor scratch =
        stride ? at::empty({count() * stride}, at::dtype(at::kByte).device(device_)) : at::Tensor();
    const auto launch = [&](int64_t thread, void* stream) {
      void* space = stride ? scratch.mutable_data_ptr<uint8_t>() + thread * stride : nullptr;
      work(thread, Launch{begin(thread), end(thread), space, stream});
    };
    if (!device_.is_cpu()) return on_current_stream(device_, [&](void* on) { launch(0, on); });
    at::parallel_for(0, count(), 1, [&](int64_t first, int64_t last) {
      [[maybe_unused]] const FlushSubnormals flush;
      for (int64_t thread = first; thread < last; ++thread) launch(thread, nullptr);
    });
  }

 private:
  at::Device device_;
  std::vector<int64_t> bounds_;
};

// A gradient that several atoms add to. Each range adds to its own copy; the copies are summed in
// order.
class SharedSum {
 public:
  SharedSum(const at::Tensor& like, bool wanted, int64_t ranges) {
    for (int64_t thread = 0; wanted && thread < ranges; ++thread) {
      copies_.push_back(at::zeros_like(like));
    }
  }

  template <class T>
  T* data(int64_t thread) const {
    return copies_.empty() ? nullptr : copies_[thread].mutable_data_ptr<T>();
  }

  at::Tensor total() && {
    if (copies_.empty()) return {};
    for (size_t thread = 1; thread < copies_.size(); ++thread) copies_[0].add_(copies_[thread]);
    return copies_[0];
  }

 private:
  std::vector<at::Tensor> copies_;
};

}  // namespace torchmlip
