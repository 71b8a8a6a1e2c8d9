#include "ops/verdicts.h"

#include <c10/util/Exception.h>

#include <map>
#include <mutex>
#include <tuple>

#include "ops/instruction_set.h"

namespace torchmlip {
namespace {

using Key = std::tuple<std::string, const KernelSet*, c10::DeviceIndex, c10::ScalarType>;

std::mutex mutex;
std::map<Key, Verdict> verdicts;

}  // namespace

Verdict verdict(const std::string& kernel, c10::Device device, c10::ScalarType type) {
  const KernelSet* kernels = find_kernel_set(device);
  if (!kernels) {
    TORCH_WARN_ONCE(
        "torchmlip was built without kernels for ", device,
        ", so their plain-torch references are used, which are slow. For CUDA, build it "
        "again where nvcc is found.");
    return Verdict::kUseReference;
  }
  if (!kernels->is_cuda) return Verdict::kUseKernel;
  // These are for a CPU only.
  if (kernel == "linear" || kernel == "fused" || kernel == "silu") return Verdict::kUseReference;
  const std::lock_guard lock(mutex);
  const auto found = verdicts.find({kernel, kernels, device.index(), type});
  return found == verdicts.end() ? Verdict::kUnchecked : found->second;
}

void judge(const std::string& kernel, c10::Device device, c10::ScalarType type, double deviation) {
  const bool agrees = deviation <= (type == c10::kDouble ? 1e-9 : 1e-3);  // false for NaN
  if (!agrees) {
    TORCH_WARN("torchmlip's CUDA ", kernel, " differs from its plain-torch reference by ",
               deviation, " of the largest value on ", device,
               ", so the reference is used, which is slower. Please report this.");
  }
  const std::lock_guard lock(mutex);
  verdicts[{kernel, find_kernel_set(device), device.index(), type}] =
      agrees ? Verdict::kUseKernel : Verdict::kUseReference;
}

}  // namespace torchmlip
