// libcuda.so.1, as far as torchmlip uses it. __init__.py lists the variables that steer it.
#include "engine/gpu/driver.h"

#include <cuda.h>
#include <dlfcn.h>

#include <fstream>

#include "devices.h"

using namespace stand_in;

Machine& stand_in::machine() {
  static Machine& one = *new Machine;
  return one;
}

namespace {

// The engine declares these itself, to build without CUDA's headers.
template <class... Own, class... True>
constexpr bool is_passed_alike(int (*)(Own...), CUresult (*)(True...)) {
  return ((sizeof(Own) == sizeof(True)) && ...);
}
#define REQUIRE_ALIKE(name, ...) \
  static_assert(is_passed_alike(decltype(torchmlip::cuda::Driver::name)(), name));
MLIP_DRIVER_FUNCTIONS(REQUIRE_ALIKE)
namespace own = torchmlip::cuda;
static_assert(own::kNotInitialized == CUDA_ERROR_NOT_INITIALIZED &&
              own::kOutOfMemory == CUDA_ERROR_OUT_OF_MEMORY &&
              own::kStubLibrary == CUDA_ERROR_STUB_LIBRARY &&
              own::kNoDevice == CUDA_ERROR_NO_DEVICE &&
              own::kMajorVersion == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR &&
              own::kMinorVersion == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR &&
              own::kMostSharedBytes == CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN &&
              own::kMostDynamicSharedBytes == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES &&
              own::kNonBlockingStream == CU_STREAM_NON_BLOCKING &&
              own::kEventWithoutTiming == CU_EVENT_DISABLE_TIMING);

struct Module {
  Device* device;
  std::string text;
};
struct Function {
  Device* device;
  Kernel kernel;
  unsigned most_shared_bytes = 48 * 1024;
};
struct Event {
  Stream* stream = nullptr;
  int64_t count = 0;
};

thread_local std::vector<Device*> current;
const pid_t kOwner = getpid();  // a child of fork has no GPU

template <class T, class Handle>
T& as(Handle handle) {
  return *reinterpret_cast<T*>(handle);
}
template <class Handle, class T>
void give(Handle* handle, T* object) {
  *handle = reinterpret_cast<Handle>(object);
}
void count(const std::string& name, int64_t by = 1) { machine().counts[name] += by; }

uint64_t memory_bytes() { return std::stoull(setting("STAND_IN_BYTES", "4000000000")); }

void require(bool holds, const char* what) {
  if (!holds) throw Fault(what);
}

// Runs work(the current device), unless a test has the call left out.
template <class Work>
CUresult on_device(const char* call, const Work& work) {
  const std::lock_guard lock(machine().mutex);
  if (current.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  try {
    if (setting("STAND_IN_SKIP") != call) work(*current.back());
  } catch (const Fault& fault) {
    std::fprintf(stderr, "stand-in GPU: %s refuses %s\n", call, fault.what());
    return CUDA_ERROR_INVALID_VALUE;
  }
  return current.back()->has_failed ? CUDA_ERROR_ILLEGAL_ADDRESS : CUDA_SUCCESS;
}

Stream& stream_on(Device& device, CUstream handle) {
  Stream& stream = handle ? as<Stream>(handle) : device.null_stream;
  require(stream.device == &device, "a stream of another GPU");
  return stream;
}

char* checked(Device& device, CUdeviceptr address, size_t bytes) {
  machine().memory.range_of(device.index, address, bytes);
  return machine().memory.on_host(address);
}

// STAND_IN_EDIT is KERNEL|OLD|NEW.
std::string with_planted_fault(const std::string& name, std::string text) {
  const std::string edit = setting("STAND_IN_EDIT");
  if (!edit.starts_with(name + "|")) return text;
  const size_t last = edit.rfind('|');
  const std::string old = edit.substr(name.size() + 1, last - name.size() - 1);
  require(text.find(old) != text.npos, "an edit that changes nothing");
  for (size_t at = 0; (at = text.find(old, at)) != text.npos; at += edit.size() - last - 1) {
    text.replace(at, old.size(), edit.substr(last + 1));
  }
  return text;
}

void run(const Kernel& kernel, Launch launch) {
  Work work;
  if (!setting("STAND_IN_PROFILE").empty()) launch.work = &work;
  try {
    execute(kernel, launch, machine().draw);
  } catch (const Fault& fault) {
    throw Fault(fault.what() + (" in " + kernel.name));
  }
  if (!launch.work) return;
  const std::map<std::string, int64_t> figures = {
      {"instructions", work.instructions},
      {"lane_instructions", work.lane_instructions},
      {"single_operations", work.single_operations},
      {"double_operations", work.double_operations},
      {"wavefronts", work.wavefronts},
      {"requested_bytes", work.requested_bytes},
      {"sector_bytes", work.sector_bytes},
      {"touched_bytes", 32 * (work.sectors_read.size() + work.sectors_written.size())}};
  for (const auto& [name, value] : figures) count(name + " " + kernel.name, value);
  for (const auto& [name, value] :
       {std::pair("threads ", launch.threads), std::pair("shared_bytes ", launch.shared_bytes)}) {
    int64_t& most = machine().counts[name + kernel.name];
    most = std::max<int64_t>(most, value);
  }
}

}  // namespace

extern "C" {

// A line for each count since the last call.
const char* stand_in_report() {
  static std::string& text = *new std::string;
  Machine& all = machine();
  const std::lock_guard lock(all.mutex);
  text = "peak_bytes\t" + std::to_string(all.memory.peak_bytes) + "\n";
  for (const auto& [name, value] : all.counts) text += name + "\t" + std::to_string(value) + "\n";
  all.counts.clear();
  all.memory.peak_bytes = all.memory.live_bytes;
  return text.c_str();
}

CUresult cuInit(unsigned) {
  if (machine().devices.empty()) return CUDA_ERROR_NO_DEVICE;
  if (const std::string torch = setting("STAND_IN_TORCH"); !torch.empty()) {
    if (!dlopen(torch.c_str(), RTLD_NOW)) std::fprintf(stderr, "%s\n", dlerror());
  }
  if (!setting("STAND_IN_REPORT").empty()) {
    std::atexit([] {
      std::ofstream(setting("STAND_IN_REPORT") + "." + setting("PMI_RANK", "0"))
          << stand_in_report();
    });
  }
  return CUDA_SUCCESS;
}
CUresult cuDriverGetVersion(int* version) { return *version = CUDA_VERSION, CUDA_SUCCESS; }
CUresult cuGetErrorString(CUresult error, const char** text) {
  *text = error == CUDA_ERROR_ILLEGAL_ADDRESS      ? "an illegal memory access was encountered"
          : error == CUDA_ERROR_DEVICE_UNAVAILABLE ? "the device is busy or unavailable"
                                                   : "invalid argument";
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetCount(int* count) {
  return *count = int(machine().devices.size()), CUDA_SUCCESS;
}
CUresult cuDeviceGet(CUdevice* device, int index) { return *device = index, CUDA_SUCCESS; }
CUresult cuDeviceGetName(char* name, int size, CUdevice) {
  return std::snprintf(name, size, "stand-in"), CUDA_SUCCESS;
}
CUresult cuDeviceTotalMem(size_t* bytes, CUdevice) { return *bytes = memory_bytes(), CUDA_SUCCESS; }
CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice index) {
  const Device& device = machine().devices.at(index);
  *value = attribute == own::kMajorVersion   ? device.capability / 10
           : attribute == own::kMinorVersion ? device.capability % 10
                                             : device.most_shared_bytes();
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice index) {
  if (setting("STAND_IN_BUSY") == std::to_string(index)) return CUDA_ERROR_DEVICE_UNAVAILABLE;
  const std::lock_guard lock(machine().mutex);
  count("opened " + std::to_string(index));
  return give(context, &machine().devices.at(index)), CUDA_SUCCESS;
}
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext context) {
  if (getpid() != kOwner) return CUDA_ERROR_NOT_INITIALIZED;
  return current.push_back(&as<Device>(context)), CUDA_SUCCESS;
}
CUresult cuCtxPopCurrent(CUcontext* context) {
  return give(context, current.back()), current.pop_back(), CUDA_SUCCESS;
}

// A fatbin's header has its own size at byte 6, and that of the rest at byte 8.
CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  return on_device(__func__, [&](Device& device) {
    const char* bytes = static_cast<const char*>(image);
    require(as<const uint32_t>(bytes) == 0xBA55ED50, "an image that is no fatbin");
    const std::string_view all(bytes,
                               as<const uint16_t>(bytes + 6) + as<const uint64_t>(bytes + 8));
    const size_t first = all.find(".address_size 64");
    require(first != all.npos, "a fatbin without readable PTX");
    give(module, new Module{&device, bytes + first});
  });
}
CUresult cuModuleGetFunction(CUfunction* function, CUmodule handle, const char* name) {
  return on_device(__func__, [&](Device& device) {
    const Module& module = as<Module>(handle);
    const size_t first = module.text.find(std::string(".entry ") + name + "(");
    require(module.device == &device && first != module.text.npos, "a kernel that it lacks");
    const std::string text = module.text.substr(first, module.text.find(".visible", first) - first);
    give(function, new Function{&device, parse_kernel(name, with_planted_fault(name, text))});
  });
}
CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute, int value) {
  return on_device(__func__, [&](Device& device) {
    require(value <= device.most_shared_bytes(), "more shared memory than there is");
    as<Function>(function).most_shared_bytes = value;
  });
}

CUresult cuLaunchKernel(CUfunction handle, unsigned blocks, unsigned grid_y, unsigned grid_z,
                        unsigned threads, unsigned block_y, unsigned block_z, unsigned shared_bytes,
                        CUstream stream, void** arguments, void**) {
  return on_device(__func__, [&](Device& device) {
    const Function& function = as<Function>(handle);
    const Kernel& kernel = function.kernel;
    require(function.device == &device, "a kernel of another GPU");
    require(grid_y * grid_z * block_y * block_z == 1, "a grid of several dimensions");
    require(blocks > 0 && blocks <= INT32_MAX, "that number of blocks");
    require(threads > 0 && threads <= kernel.most_threads, "that number of threads");
    require(shared_bytes <= function.most_shared_bytes, "that much shared memory");
    require(kernel.argument_bytes <= 4096, "such large arguments");
    const char* first = static_cast<const char*>(arguments[0]);
    const Launch launch{machine().memory, device.index, blocks,
                        threads,          shared_bytes, {first, first + kernel.argument_bytes}};
    count("launch " + kernel.name);
    stream_on(device, stream).add([&kernel, launch] { run(kernel, launch); });
  });
}

CUresult cuMemAlloc(CUdeviceptr* address, size_t bytes) {
  const CUresult result = on_device(__func__, [&](Device& device) {
    require(bytes > 0, "an empty allocation");
    count("allocation on the device");
    DeviceMemory& memory = machine().memory;
    *address =
        memory.live_bytes + bytes > memory_bytes() ? 0 : memory.allocate(device.index, bytes);
  });
  return result == CUDA_SUCCESS && *address == 0 ? CUDA_ERROR_OUT_OF_MEMORY : result;
}
CUresult cuMemFree(CUdeviceptr address) {
  return on_device(__func__, [&](Device&) { require(machine().memory.release(address), "that"); });
}
CUresult cuMemAllocHost(void** memory, size_t bytes) {
  return on_device(__func__, [&](Device&) {
    count("allocation of pinned memory");
    *memory = std::memset(std::aligned_alloc(4096, (bytes / 4096 + 1) * 4096), 0xff, bytes);
    machine().pinned[static_cast<char*>(*memory)] = bytes;
  });
}
CUresult cuMemFreeHost(void* memory) {
  return on_device(__func__, [&](Device&) {
    require(machine().pinned.erase(static_cast<char*>(memory)) == 1, "memory that is not pinned");
    std::free(memory);
  });
}

// Pinned memory is read or written when the copy runs. With any other, the host has to wait.
CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t bytes, CUstream stream) {
  return on_device(__func__, [&](Device& device) {
    const bool is_pinned = machine().is_pinned(from);
    const std::string now(static_cast<const char*>(from), is_pinned ? 0 : bytes);
    count(is_pinned ? "launch upload" : "sync upload"), count("bytes up", bytes);
    stream_on(device, stream).add([=, &device] {
      require(!is_pinned || machine().is_pinned(from), "an upload from freed memory");
      std::memcpy(checked(device, to, bytes), is_pinned ? from : now.data(), bytes);
    });
  });
}
CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t bytes, CUstream stream) {
  return on_device(__func__, [&](Device& device) {
    const bool is_pinned = machine().is_pinned(to);
    count(is_pinned ? "launch download" : "sync download"), count("bytes down", bytes);
    stream_on(device, stream).add([=, &device] {
      require(!is_pinned || machine().is_pinned(to), "a download into freed memory");
      std::memcpy(to, checked(device, from, bytes), bytes);
    });
    if (!is_pinned) stream_on(device, stream).drain();
  });
}
CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char value, size_t bytes, CUstream stream) {
  return on_device(__func__, [&](Device& device) {
    count("launch clear");
    stream_on(device, stream).add([=, &device] {
      std::memset(checked(device, to, bytes), value, bytes);
    });
  });
}

CUresult cuStreamCreate(CUstream* stream, unsigned) {
  return on_device(__func__, [&](Device& device) { give(stream, new Stream{&device}); });
}
CUresult cuStreamSynchronize(CUstream stream) {
  return on_device(
      __func__, [&](Device& device) { count("sync stream"), stream_on(device, stream).drain(); });
}
CUresult cuEventCreate(CUevent* event, unsigned) {
  return on_device(__func__, [&](Device&) { give(event, new Event); });
}
CUresult cuEventRecord(CUevent event, CUstream handle) {
  return on_device(__func__, [&](Device& device) {
    Stream& stream = stream_on(device, handle);
    as<Event>(event) = {&stream, stream.queued};
  });
}
CUresult cuEventSynchronize(CUevent handle) {
  return on_device(__func__, [&](Device&) {
    const Event& event = as<Event>(handle);
    count("sync event");
    if (!event.stream) return;
    count("queued behind an event", event.stream->queued - event.count);
    event.stream->run_until(event.count);
  });
}
}
