// All that the operators need of CUDA. It compiles without CUDA too, and then offers no kernels.
#pragma once

#include <c10/core/Device.h>

#include <functional>

#include "kernels/kernel_set.h"

namespace torchmlip {

// Null if the library was built without CUDA.
const KernelSet* cuda_kernel_set();

// Null if this build has no kernels for the device.
const KernelSet* find_kernel_set(c10::Device device);
const KernelSet& kernel_set(c10::Device device);

// Makes `device` current, calls launch(torch's current stream), and checks that it launched.
void on_current_stream(c10::Device device, const std::function<void(void*)>& launch);

}  // namespace torchmlip
