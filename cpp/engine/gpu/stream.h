// Launches on one CUDA stream. Consecutive tasks on the same rows are collected into one launch.
#pragma once

#include <variant>

#include "engine/gpu/gpu.h"
#include "kernels/cuda/calls.h"
#include "kernels/kernel_set.h"

namespace torchmlip {

// Each Launch for these has a Stream as its `stream`.
const KernelSet& cuda_kernels();

template <class T>
std::string kernel_name(const char* stem, bool is_dual = false) {
  return std::string(stem) + (sizeof(T) == 4 ? "_f32" : "_f64") + (is_dual ? "_dual" : "");
}

class Stream {
 public:
  struct Threads {
    int64_t count;
    int shared_bytes = 0;               // for each
    int fewest_in_block = cuda::kWarp;  // those that must work together
  };

  // Row r is `width` bytes from first + r * stride on. Rows behind an index are not listed, so two
  // tasks that reach the same rows by different indices need a `flush` between them.
  struct Access {
    const void* first;
    int64_t stride, width;
    bool writes;
  };

  Stream(Gpu& device, void* handle) : gpu(device), handle_(handle) {}

  template <class Call>
  void launch(const std::string& name, const Call& call, const Threads& threads) {
    flush();
    start(name, &call, threads);
  }

  template <class T>
  void add(const cuda::RowTask<T>& task, const Launch& launch,
           std::initializer_list<Access> accesses);

  // Launches the tasks that are waiting.
  void flush();
  void discard() { program_ = {}; }

  // For the driver's calls, which then follow all earlier work.
  void* handle() { return flush(), handle_; }

  Gpu& gpu;

 private:
  void start(const std::string& name, const void* call, const Threads& threads);

  void* const handle_;
  std::variant<std::monostate, cuda::RowProgram<float>, cuda::RowProgram<double>> program_;
  std::vector<Access> accesses_;  // of its tasks
};

}  // namespace torchmlip
