#include "ops/kernel_status.h"

#include <c10/util/Exception.h>

#include <map>
#include <mutex>
#include <tuple>

#include "engine/gpu/first_use.h"
#include "ops/cuda.h"

namespace torchmlip {
namespace {

using Key = std::tuple<std::string, c10::DeviceIndex, c10::ScalarType>;

std::mutex mutex;
std::map<Key, KernelStatus> statuses;

}  // namespace

KernelStatus kernel_status(const std::string& kernel, c10::Device device, c10::ScalarType type) {
  if (device.is_cpu()) return KernelStatus::kUseKernel;
  if (const std::string obstacle = obstacle_to_kernels(device); !obstacle.empty()) {
    TORCH_WARN_ONCE("torchmlip's kernels cannot run on ", device,
                    ", so their plain-torch references are used, which are slow. ", obstacle);
    return KernelStatus::kUseReference;
  }
  if (kernel == "engine") return KernelStatus::kUseKernel;  // it makes its own comparison
  // The first is of older files. For the others, torch's own kernels suit a GPU.
  if (kernel == "fused" || kernel == "linear" || kernel == "silu") {
    return KernelStatus::kUseReference;
  }
  const std::lock_guard lock(mutex);
  const auto found = statuses.find({kernel, device.index(), type});
  return found == statuses.end() ? KernelStatus::kUnchecked : found->second;
}

void report_deviation(const std::string& kernel, c10::Device device, c10::ScalarType type,
                      double deviation) {
  const bool agrees = deviation <= tolerance_for(type == c10::kDouble);  // false for NaN
  if (!agrees) {
    TORCH_WARN("torchmlip's CUDA ", kernel, " differs from its plain-torch reference by ",
               deviation, " of the largest value on ", device,
               ", so the reference is used, which is slower. Please report this.");
  }
  const std::lock_guard lock(mutex);
  statuses[{kernel, device.index(), type}] =
      agrees ? KernelStatus::kUseKernel : KernelStatus::kUseReference;
}

}  // namespace torchmlip
