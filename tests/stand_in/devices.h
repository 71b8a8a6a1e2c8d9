// The stand-in's state: its devices, their streams, and what is counted.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <deque>
#include <functional>
#include <mutex>
#include <sstream>

#include "ptx.h"

namespace stand_in {

inline std::string setting(const char* name, const char* otherwise = "") {
  const char* value = std::getenv(name);
  return value ? value : otherwise;
}

struct Device;

// Nothing runs until something waits for it, so a missing wait gives a wrong number.
struct Stream {
  Device* device;
  std::deque<std::function<void()>> queue{};
  int64_t queued = 0, done = 0;

  void add(std::function<void()> work) { queue.push_back(std::move(work)), ++queued; }
  void run_until(int64_t count);
  void drain() { run_until(queued); }
};

struct Device {
  int index, capability;
  bool has_failed = false;  // which lasts, as on a GPU
  Stream null_stream{this}, of_torch{this};

  int most_shared_bytes() const { return capability < 80 ? 64 * 1024 : 163 * 1024; }
};

inline void Stream::run_until(int64_t count) {
  for (; done < count; ++done, queue.pop_front()) {
    try {
      if (!device->has_failed) queue.front()();
    } catch (const Fault& fault) {
      std::fprintf(stderr, "stand-in GPU: %s\n", fault.what());
      device->has_failed = true;
    }
  }
}

struct Machine {
  Machine() {
    std::istringstream listed(setting("STAND_IN_GPUS", "80 80"));
    for (int capability; listed >> capability;)
      devices.emplace_back(int(devices.size()), capability);
  }

  bool is_pinned(const void* memory) const {
    const auto after = pinned.upper_bound(static_cast<const char*>(memory));
    return after != pinned.begin() && memory < std::prev(after)->first + std::prev(after)->second;
  }

  std::recursive_mutex mutex;
  DeviceMemory memory;
  std::deque<Device> devices;
  std::map<const char*, size_t> pinned;
  std::map<std::string, int64_t> counts;
  std::mt19937 draw{unsigned(std::stoul(setting("STAND_IN_SEED", "0")))};
};

Machine& machine();

}  // namespace stand_in
