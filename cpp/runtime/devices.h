// Which GPU a rank takes. No torch in this header, so that it is tested without a GPU.
#pragma once

#include <stdexcept>
#include <string>

namespace torchmlip {

inline constexpr int kNoGpu = -1;

// An index among the `visible` GPUs, which CUDA_VISIBLE_DEVICES has already narrowed.
inline int choose_gpu(const std::string& device, int node_rank, int visible, bool has_kernels) {
  if (device == "cuda" && visible == 0) {
    throw std::runtime_error(
        "'device cuda' was asked for, but torch finds no GPU. Use 'device cpu', or check "
        "CUDA_VISIBLE_DEVICES and that this torch was built with CUDA.");
  }
  const bool is_wanted = device == "cuda" || (device == "auto" && has_kernels);
  return is_wanted && visible > 0 ? node_rank % visible : kNoGpu;
}

}  // namespace torchmlip
