// The choice of CPU kernels at run time.
#pragma once

#include <string>
#include <type_traits>
#include <vector>

#include "kernels/cpu/kernels.h"

namespace torchmlip {

// Those that this build has and this CPU runs, fastest first.
std::vector<std::string> available_instruction_sets();

// The one in use: the fastest, unless TORCHMLIP_ISA or use_instruction_set names another.
std::string instruction_set();
void use_instruction_set(const std::string& name);

const CpuKernelSet& cpu_kernel_set();

template <class T>
const CpuKernels<T>& cpu_kernels(bool is_dual) {
  if constexpr (std::is_same_v<T, float>) {
    return cpu_kernel_set().single_precision[is_dual];
  } else {
    return cpu_kernel_set().double_precision[is_dual];
  }
}

}  // namespace torchmlip
