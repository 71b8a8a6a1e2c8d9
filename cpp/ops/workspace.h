// Memory that outlives a call. Taken from the system at every step, it would cost a page fault for
// every few kilobytes.
#pragma once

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

}  // namespace torchmlip
