// The choice of kernels at run time.
#pragma once

#include <string>
#include <vector>

#include "kernels/kernel_set.h"

namespace torchmlip {

// Those that this build has and this CPU runs, fastest first.
std::vector<std::string> available_instruction_sets();

// The one in use: the fastest, unless TORCHMLIP_ISA or use_instruction_set names another.
std::string instruction_set();
void use_instruction_set(const std::string& name);

const KernelSet& cpu_kernel_set();  // of the one in use
const KernelSet& baseline_kernel_set();

// Offers more kernels that work on host memory, under a name for use_instruction_set. The tests add
// sanitised builds this way.
extern "C" __attribute__((visibility("default"))) void torchmlip_add_kernel_set(
    const char* name, const KernelSet* kernels);

}  // namespace torchmlip
