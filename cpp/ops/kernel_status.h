// Whether a kernel may be used. A CUDA kernel must first match its reference, once in each process.
// python/torchmlip/ops/first_use.py makes the comparison.
#pragma once

#include <c10/core/Device.h>
#include <c10/core/ScalarType.h>

#include <string>

namespace torchmlip {

enum class KernelStatus { kUnchecked = -1, kUseReference = 0, kUseKernel = 1 };

KernelStatus kernel_status(const std::string& kernel, c10::Device device, c10::ScalarType type);

// Records the kernel's largest relative deviation from its reference, and warns if that is too
// large.
void report_deviation(const std::string& kernel, c10::Device device, c10::ScalarType type,
                      double deviation);

}  // namespace torchmlip
