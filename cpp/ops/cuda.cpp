#include "ops/cuda.h"

#include <c10/util/Exception.h>

#include "engine/instruction_set.h"

#ifdef MLIP_CUDA_KERNELS
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#endif

namespace torchmlip {

#ifdef MLIP_CUDA_KERNELS
namespace cuda {
extern const KernelSet kKernels;
}

const KernelSet* cuda_kernel_set() { return &cuda::kKernels; }

void on_current_stream(c10::Device device, const std::function<void(void*)>& launch) {
  const c10::cuda::CUDAGuard guard(device);
  launch(c10::cuda::getCurrentCUDAStream(device.index()).stream());
  const cudaError_t status = cudaGetLastError();
  TORCH_CHECK(status == cudaSuccess, "A CUDA kernel of torchmlip did not start (",
              cudaGetErrorString(status), "). Build it again with CUDAARCHS set for this GPU.");
}
#else
const KernelSet* cuda_kernel_set() { return nullptr; }

void on_current_stream(c10::Device device, const std::function<void(void*)>&) {
  TORCH_CHECK(false, "torchmlip was built without kernels for ", device);
}
#endif

const KernelSet* find_kernel_set(c10::Device device) {
  if (device.is_cpu()) return &cpu_kernel_set();
  return device.is_cuda() ? cuda_kernel_set() : nullptr;
}

const KernelSet& kernel_set(c10::Device device) {
  if (const KernelSet* found = find_kernel_set(device)) return *found;
  throw std::runtime_error("torchmlip was built without kernels for " + device.str() + ".");
}

}  // namespace torchmlip
