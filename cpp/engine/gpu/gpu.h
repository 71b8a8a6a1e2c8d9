// The GPUs of this machine, and the choice among them. This header is C++17, for the pair style.
#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "engine/gpu/driver.h"

namespace torchmlip {

inline constexpr int kNoGpu = -1;

// Whether nvcc was there when this library was built.
bool has_cuda_kernels();

struct GpuFacts {
  std::string name;
  int capability;  // 80 for sm_80
  int64_t memory_bytes;
  int most_shared_bytes;  // of a block
  int driver_version;     // 13000 for CUDA 13.0
};

// Those that CUDA_VISIBLE_DEVICES leaves. None of them is opened.
std::vector<GpuFacts> visible_gpus();

// A GPU with our kernels loaded. It uses the primary context, and so shares memory with torch.
class Gpu {
 public:
  // The first call launches a kernel and checks its answer. Throws GpuError.
  static Gpu& open(int index);

  // Calls one of the driver's functions, with this GPU current for just that long.
  template <class... Parameters, class... Arguments>
  void call(const char* what, int (*cuda::Driver::*function)(Parameters...),
            Arguments... arguments) const {
    cuda::check(driver_.cuCtxPushCurrent_v2(context_), what);
    const int result = (driver_.*function)(arguments...);
    void* popped = nullptr;
    driver_.cuCtxPopCurrent_v2(&popped);
    cuda::check(result, what);
  }

  void* kernel(const std::string& name);

  const int index;
  const GpuFacts facts;

 private:
  Gpu(int index, const GpuFacts& facts);
  void probe();

  const cuda::Driver& driver_;
  void *context_ = nullptr, *module_ = nullptr;
  std::mutex mutex_;
  std::map<std::string, void*> kernels_;
};

struct GpuChoice {
  int gpu = kNoGpu;
  std::vector<std::string> remarks;  // for the user: each GPU that was passed over, and why
};

// `device` is auto, cpu or cuda. The ranks of a node take its usable GPUs in turn, and share them
// if they are more. With cuda, finding none throws GpuError.
GpuChoice choose_gpu(const std::string& device, int node_rank = 0);

}  // namespace torchmlip
