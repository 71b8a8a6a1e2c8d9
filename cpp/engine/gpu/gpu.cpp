#include "engine/gpu/gpu.h"

#include <dlfcn.h>

#include <filesystem>
#include <fstream>
#include <memory>

#include "kernels/cuda/calls.h"

namespace torchmlip {
namespace {

using cuda::Driver;

constexpr int kOldestCapability = 75;
constexpr int kOldestDriver = 13000;  // for the kernels that pip's nvcc builds

std::filesystem::path kernels_path() {
  Dl_info info{};
  dladdr(reinterpret_cast<void*>(&kernels_path), &info);
  return std::filesystem::absolute(info.dli_fname).parent_path() / "kernels.fatbin";
}

const std::filesystem::path kKernelsPath = kernels_path();  // before anyone changes the directory

// The driver may load each kernel only when it is first used, so this is kept.
const std::string& kernels_image() {
  static const std::string* const image = [] {
    auto* bytes = new std::string(std::filesystem::file_size(kKernelsPath), 0);
    std::ifstream(kKernelsPath, std::ios::binary).read(bytes->data(), std::ssize(*bytes));
    return bytes;
  }();
  return *image;
}

int device_at(const Driver& driver, int index) {
  int device = 0;
  cuda::check(driver.cuDeviceGet(&device, index), "Finding a GPU");
  return device;
}

GpuFacts facts_of(const Driver& driver, int device) {
  const auto checked = [](int result) { cuda::check(result, "Asking for a GPU's properties"); };
  const auto attribute = [&](int which) {
    int value = 0;
    checked(driver.cuDeviceGetAttribute(&value, which, device));
    return value;
  };
  char name[256] = "";
  size_t bytes = 0;
  int version = 0;
  checked(driver.cuDeviceGetName(name, sizeof(name), device));
  checked(driver.cuDeviceTotalMem_v2(&bytes, device));
  checked(driver.cuDriverGetVersion(&version));
  return {name, 10 * attribute(cuda::kMajorVersion) + attribute(cuda::kMinorVersion),
          int64_t(bytes), attribute(cuda::kMostSharedBytes), version};
}

void require_kernels_for(const GpuFacts& facts) {
  if (facts.capability < kOldestCapability) {
    throw GpuError("It is of generation sm_" + std::to_string(facts.capability) +
                   ", and torchmlip needs sm_75 or later.");
  }
  if (!has_cuda_kernels()) {
    throw GpuError("torchmlip was built without its CUDA kernels. Install it again with nvcc.");
  }
}

}  // namespace

bool has_cuda_kernels() {
  static const bool has = std::filesystem::exists(kKernelsPath);
  return has;
}

std::vector<GpuFacts> visible_gpus() {
  const Driver* driver = cuda::find_driver();
  int count = 0;
  if (driver) cuda::check(driver->cuDeviceGetCount(&count), "Counting the GPUs");
  std::vector<GpuFacts> found;
  for (int index = 0; index < count; ++index) {
    found.push_back(facts_of(*driver, device_at(*driver, index)));
  }
  return found;
}

Gpu& Gpu::open(int index) {
  static std::mutex mutex;
  static auto& opened = *new std::map<int, Gpu*>;  // never closed: the driver may exit first
  const std::lock_guard lock(mutex);
  if (const auto found = opened.find(index); found != opened.end()) return *found->second;
  const std::vector<GpuFacts> all = visible_gpus();
  if (index < 0 || index >= std::ssize(all)) {
    throw GpuError("There is no GPU " + std::to_string(index) + ".");
  }
  require_kernels_for(all[index]);
  return *(opened[index] = new Gpu(index, all[index]));
}

Gpu::Gpu(int place, const GpuFacts& known)
    : index(place), facts(known), driver_(*cuda::find_driver()) {
  const int device = device_at(driver_, index);
  cuda::check(driver_.cuDevicePrimaryCtxRetain(&context_, device), "Opening it");
  try {
    call("Loading the kernels", &Driver::cuModuleLoadData, &module_, kernels_image().data());
    probe();
  } catch (const GpuError& error) {
    driver_.cuDevicePrimaryCtxRelease_v2(device);
    if (facts.driver_version >= kOldestDriver) throw;
    throw GpuError(error.what() +
                   std::string(" Its driver is older than CUDA 13: update that, or "
                               "build torchmlip with CUDACXX set to a fitting nvcc."));
  }
}

void Gpu::probe() {
  constexpr char what[] = "Launching a kernel";
  constexpr int kSeed = 7;
  int32_t answers[cuda::kWarp] = {};
  void* memory = nullptr;
  call(what, &Driver::cuMemAlloc_v2, &memory, sizeof(answers));
  cuda::ProbeCall argument{static_cast<int32_t*>(memory), kSeed};
  void* arguments[] = {&argument};
  call(what, &Driver::cuLaunchKernel, kernel("probe"), 1, 1, 1, cuda::kWarp, 1, 1, 0, nullptr,
       arguments, nullptr);
  call(what, &Driver::cuMemcpyDtoHAsync_v2, answers, memory, sizeof(answers), nullptr);
  call(what, &Driver::cuStreamSynchronize, nullptr);
  call(what, &Driver::cuMemFree_v2, memory);
  for (int lane = 0; lane < cuda::kWarp; ++lane) {
    if (answers[lane] != lane * lane + kSeed) throw GpuError("A kernel gave a wrong answer.");
  }
}

void* Gpu::kernel(const std::string& name) {
  const std::lock_guard lock(mutex_);
  if (const auto found = kernels_.find(name); found != kernels_.end()) return found->second;
  const std::string what = "Loading the kernel " + name;
  void* function = nullptr;
  call(what.c_str(), &Driver::cuModuleGetFunction, &function, module_, name.c_str());
  call(what.c_str(), &Driver::cuFuncSetAttribute, function, cuda::kMostDynamicSharedBytes,
       facts.most_shared_bytes);
  return kernels_[name] = function;
}

// Only the chosen GPU is opened, since each process takes memory on every one that it opens.
GpuChoice choose_gpu(const std::string& device, int node_rank) {
  GpuChoice choice;
  if (device == "cpu") return choice;
  std::vector<GpuFacts> all;
  try {
    all = visible_gpus();
  } catch (const GpuError& error) {
    choice.remarks.push_back(std::string("No GPU is used. ") + error.what());
  }
  const auto succeeds = [&](int index, const auto& attempt) {
    try {
      return attempt(), true;
    } catch (const GpuError& error) {
      choice.remarks.push_back("GPU " + std::to_string(index) + " (" + all[index].name +
                               ") is passed over. " + error.what());
      return false;
    }
  };
  std::vector<int> usable;
  for (int index = 0; index < std::ssize(all); ++index) {
    if (succeeds(index, [&] { require_kernels_for(all[index]); })) usable.push_back(index);
  }
  for (size_t turn = 0; turn < usable.size() && choice.gpu == kNoGpu; ++turn) {
    const int index = usable[(node_rank + turn) % usable.size()];
    if (succeeds(index, [&] { Gpu::open(index); })) choice.gpu = index;
  }
  if (choice.gpu != kNoGpu || device != "cuda") return choice;
  std::string causes;
  for (const std::string& remark : choice.remarks) causes += " " + remark;
  throw GpuError("The device cuda was asked for, but there is no usable GPU." + causes +
                 " Use the device cpu, or check nvidia-smi and CUDA_VISIBLE_DEVICES.");
}

}  // namespace torchmlip
