// The engine's kernels on torch's devices. It needs none of torch's CUDA headers, so one build
// serves a torch with CUDA and one without.
#pragma once

#include <c10/core/Device.h>

#include <functional>

#include "kernels/kernel_set.h"

namespace torchmlip {

// Why our kernels cannot run on the device; empty if they can.
std::string obstacle_to_kernels(c10::Device device);
const KernelSet& kernel_set(c10::Device device);

// Calls launch(the `stream` of a Launch), which stands for torch's current stream.
void on_current_stream(c10::Device device, const std::function<void(void*)>& launch);

}  // namespace torchmlip
