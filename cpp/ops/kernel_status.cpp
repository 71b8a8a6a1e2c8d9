#include "ops/kernel_status.h"

#include <c10/util/Exception.h>

#include <map>
#include <mutex>
#include <tuple>

#include "ops/cuda.h"

namespace torchmlip {
namespace {

using Key = std::tuple<std::string, const KernelSet*, c10::DeviceIndex, c10::ScalarType>;

std::mutex mutex;
std::map<Key, KernelStatus> statuses;

}  // namespace

KernelStatus kernel_status(const std::string& kernel, c10::Device device, c10::ScalarType type) {
  const KernelSet* kernels = find_kernel_set(device);
  if (!kernels) {
    TORCH_WARN_ONCE(
        "torchmlip was built without kernels for ", device,
        ", so their plain-torch references are used, which are slow. For CUDA, build it "
        "again where nvcc is found.");
    return KernelStatus::kUseReference;
  }
  const bool is_whole_network =
      kernel == "engine" || kernel == "fused";  // the latter in older files
  if (is_whole_network)
    return kernels->of<float>().steps ? KernelStatus::kUseKernel : KernelStatus::kUseReference;
  if (!kernels->is_cuda) return KernelStatus::kUseKernel;
  // These are for a CPU only.
  if (kernel == "linear" || kernel == "silu") return KernelStatus::kUseReference;
  const std::lock_guard lock(mutex);
  const auto found = statuses.find({kernel, kernels, device.index(), type});
  return found == statuses.end() ? KernelStatus::kUnchecked : found->second;
}

void report_deviation(const std::string& kernel, c10::Device device, c10::ScalarType type,
                      double deviation) {
  const bool agrees = deviation <= (type == c10::kDouble ? 1e-9 : 1e-3);  // false for NaN
  if (!agrees) {
    TORCH_WARN("torchmlip's CUDA ", kernel, " differs from its plain-torch reference by ",
               deviation, " of the largest value on ", device,
               ", so the reference is used, which is slower. Please report this.");
  }
  const std::lock_guard lock(mutex);
  statuses[{kernel, find_kernel_set(device), device.index(), type}] =
      agrees ? KernelStatus::kUseKernel : KernelStatus::kUseReference;
}

}  // namespace torchmlip
