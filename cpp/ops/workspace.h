// Memory that outlives a call. Taken from the system at every step, it would cost a page fault for
// every few kilobytes.
#pragma once

#include <ATen/Parallel.h>

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

namespace torchmlip {

// A sequence of buffers that only grow. A call that asks in the same order gets the same ones.
class Workspace {
 public:
  // The calling thread's, with all buffers free again.
  static Workspace& rewound() {
    thread_local Workspace workspace;
    workspace.taken_ = 0;
    return workspace;
  }

  // Aligned to 64 bytes, and not cleared.
  template <class T>
  T* take(int64_t count) {
    if (taken_ == buffers_.size()) buffers_.emplace_back();
    Buffer& buffer = buffers_[taken_++];
    const size_t bytes = count * sizeof(T);
    if (bytes >= buffer.bytes) {
      buffer = {};
      const size_t generous = (bytes + bytes / 8) / 64 * 64 + 64;  // atom counts fluctuate
      buffer.data.reset(std::aligned_alloc(64, generous));
      if (!buffer.data) throw std::bad_alloc();
      buffer.bytes = generous;
    }
    return static_cast<T*>(buffer.data.get());
  }

 private:
  struct Free {
    void operator()(void* data) const { std::free(data); }
  };
  struct Buffer {
    std::unique_ptr<void, Free> data;
    size_t bytes = 0;
  };

  std::vector<Buffer> buffers_;
  size_t taken_ = 0;
};

// Puts rows an odd number of cache lines apart: else neighbours would compete for a few cache sets.
template <class T>
int64_t spread_stride(int64_t numbers) {
  constexpr int64_t kLine = 64 / sizeof(T);
  return (numbers / kLine | 1) * kLine;
}

// Adds the other threads' `grad_sources` to the first one's, in order.
template <class Space>
void sum_source_gradients(const std::vector<Space>& spaces, int64_t numbers) {
  if (spaces.size() == 1) return;
  at::parallel_for(0, numbers, 1 << 14, [&](int64_t begin, int64_t end) {
    for (size_t share = 1; share < spaces.size(); ++share) {
      auto* total = spaces[0].grad_sources;
      const auto* part = spaces[share].grad_sources;
#pragma omp simd
      for (int64_t i = begin; i < end; ++i) total[i] += part[i];
    }
  });
}

}  // namespace torchmlip
