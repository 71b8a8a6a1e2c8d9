// Each CUDA kernel on random inputs, beside the CPU's: for `mlip doctor --gpu`.
#pragma once

#include <string>
#include <vector>

namespace torchmlip {

struct KernelTrial {
  std::string name;
  double deviation, tolerance;  // as shares of the largest value
  // Of one call on so many atoms, which grow until the GPU takes milliseconds. 0 if not timed.
  int64_t atoms = 0;
  double gpu_seconds = 0, cpu_seconds = 0;
};

// Throws GpuError if a kernel does not run.
std::vector<KernelTrial> try_kernels(int gpu);

}  // namespace torchmlip
