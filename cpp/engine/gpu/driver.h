// NVIDIA's driver, which is opened only when a GPU is asked for. So nothing links against CUDA.
// tests/stand_in/driver.cpp checks these declarations against cuda.h.
#pragma once

#include <cstddef>
#include <stdexcept>

namespace torchmlip {

// Whatever the GPU or its driver is to blame for.
struct GpuError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

namespace cuda {

// Handles and device addresses are all void* here.
#define MLIP_DRIVER_FUNCTIONS(X)                                                                 \
  X(cuInit, unsigned)                                                                            \
  X(cuDriverGetVersion, int*)                                                                    \
  X(cuGetErrorString, int, const char**)                                                         \
  X(cuDeviceGetCount, int*)                                                                      \
  X(cuDeviceGet, int*, int)                                                                      \
  X(cuDeviceGetName, char*, int, int)                                                            \
  X(cuDeviceGetAttribute, int*, int, int)                                                        \
  X(cuDeviceTotalMem_v2, size_t*, int)                                                           \
  X(cuDevicePrimaryCtxRetain, void**, int)                                                       \
  X(cuDevicePrimaryCtxRelease_v2, int)                                                           \
  X(cuCtxPushCurrent_v2, void*)                                                                  \
  X(cuCtxPopCurrent_v2, void**)                                                                  \
  X(cuModuleLoadData, void**, const void*)                                                       \
  X(cuModuleGetFunction, void**, void*, const char*)                                             \
  X(cuFuncSetAttribute, void*, int, int)                                                         \
  X(cuLaunchKernel, void*, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned, \
    void*, void**, void**)                                                                       \
  X(cuMemAlloc_v2, void**, size_t)                                                               \
  X(cuMemFree_v2, void*)                                                                         \
  X(cuMemAllocHost_v2, void**, size_t)                                                           \
  X(cuMemFreeHost, void*)                                                                        \
  X(cuMemcpyHtoDAsync_v2, void*, const void*, size_t, void*)                                     \
  X(cuMemcpyDtoHAsync_v2, void*, const void*, size_t, void*)                                     \
  X(cuMemsetD8Async, void*, unsigned char, size_t, void*)                                        \
  X(cuStreamCreate, void**, unsigned)                                                            \
  X(cuStreamSynchronize, void*)                                                                  \
  X(cuEventCreate, void**, unsigned)                                                             \
  X(cuEventRecord, void*, void*)                                                                 \
  X(cuEventSynchronize, void*)

struct Driver {
#define MLIP_DECLARE(name, ...) int (*name)(__VA_ARGS__);
  MLIP_DRIVER_FUNCTIONS(MLIP_DECLARE)
#undef MLIP_DECLARE
};

// Results, a device's attributes, a kernel's, and flags.
inline constexpr int kOutOfMemory = 2, kNotInitialized = 3, kStubLibrary = 34, kNoDevice = 100;
inline constexpr int kMajorVersion = 75, kMinorVersion = 76, kMostSharedBytes = 97;
inline constexpr int kMostDynamicSharedBytes = 8;
inline constexpr unsigned kNonBlockingStream = 1, kEventWithoutTiming = 2;

// Null on a machine without a driver or a GPU. Throws GpuError if the driver is there but fails.
const Driver* find_driver();

// Throws GpuError unless `result` is 0. `what` names the attempt.
void check(int result, const char* what);

}  // namespace cuda
}  // namespace torchmlip
