#include "engine/gpu/driver.h"

#include <dlfcn.h>

#include <string>

namespace torchmlip::cuda {
namespace {

Driver functions;

bool start_driver() {
  void* library = dlopen("libcuda.so.1", RTLD_NOW);
  if (!library) return false;
  const auto find = [&]<class Function>(Function*& function, const char* name) {
    function = reinterpret_cast<Function*>(dlsym(library, name));
    if (!function)
      throw GpuError(std::string("NVIDIA's driver is too old: it lacks ") + name + ".");
  };
#define MLIP_FIND(name, ...) find(functions.name, #name);
  MLIP_DRIVER_FUNCTIONS(MLIP_FIND)
#undef MLIP_FIND
  const int result = functions.cuInit(0);
  if (result == kNoDevice || result == kStubLibrary) return false;
  check(result, "Starting NVIDIA's driver");
  return true;
}

}  // namespace

const Driver* find_driver() {
  static const bool is_there = start_driver();
  return is_there ? &functions : nullptr;
}

void check(int result, const char* what) {
  if (result == 0) return;
  if (result == kOutOfMemory) {
    throw GpuError("The GPU is out of memory. Use fewer atoms, more GPUs, or fewer ranks on each.");
  }
  if (result == kNotInitialized) {
    throw GpuError(std::string(what) +
                   " failed: the driver is not initialised. A process made by "
                   "fork cannot use its parent's GPU: start it by spawn, or use the device cpu.");
  }
  const char* text = nullptr;
  functions.cuGetErrorString(result, &text);
  throw GpuError(std::string(what) + " failed: " + (text ? text : "unknown error") +
                 " (CUDA error " + std::to_string(result) + ").");
}

}  // namespace torchmlip::cuda
