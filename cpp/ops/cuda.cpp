#include "ops/cuda.h"

#include <c10/util/Exception.h>
#include <dlfcn.h>

#include "engine/gpu/stream.h"
#include "engine/instruction_set.h"

namespace torchmlip {
namespace {

// Through torch's stable C interface. A process with CUDA tensors has loaded that library.
void* current_stream(c10::DeviceIndex index) {
  static const auto ask = [] {
    void* library = dlopen("libtorch_cuda.so", RTLD_LAZY | RTLD_NOLOAD);
    void* function = library ? dlsym(library, "aoti_torch_get_current_cuda_stream") : nullptr;
    TORCH_CHECK(function, "torchmlip cannot find the CUDA stream of this build of torch");
    return reinterpret_cast<int32_t (*)(int32_t, void**)>(function);
  }();
  void* stream = nullptr;
  TORCH_CHECK(ask(index, &stream) == 0, "torch has no stream on GPU ", int(index));
  return stream;
}

}  // namespace

std::string obstacle_to_kernels(c10::Device device) {
  if (!device.is_cuda()) return device.is_cpu() ? "" : "They are for CPUs and CUDA.";
  static std::mutex mutex;
  static std::map<int, std::string> known;
  const std::lock_guard lock(mutex);
  const auto [place, is_new] = known.try_emplace(device.index());
  try {
    if (is_new) Gpu::open(device.index());
  } catch (const GpuError& error) {
    place->second = error.what();
  }
  return place->second;
}

const KernelSet& kernel_set(c10::Device device) {
  const std::string obstacle = obstacle_to_kernels(device);
  TORCH_CHECK(obstacle.empty(), "torchmlip's kernels cannot run on ", device, ". ", obstacle);
  return device.is_cpu() ? cpu_kernel_set() : cuda_kernels();
}

void on_current_stream(c10::Device device, const std::function<void(void*)>& launch) {
  Stream stream(Gpu::open(device.index()), current_stream(device.index()));
  launch(&stream);
  stream.flush();
}

}  // namespace torchmlip
