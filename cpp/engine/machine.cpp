#include "engine/machine.h"

#include <omp.h>
#include <sys/resource.h>
#include <sys/sysinfo.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <mutex>
#include <thread>

namespace torchmlip {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

// Infinite for a missing file, for "max" and for -1.
double limit_in(const fs::path& file, int position = 0) {
  std::ifstream text(file);
  std::string word;
  for (int skipped = 0; skipped <= position; ++skipped) text >> word;
  const double value = std::atof(word.c_str());
  return value > 0 ? value : INFINITY;
}

// The tightest limit of our control group and of those above it, in both versions of the layout.
template <class Limit>
double tightest(const std::string& root, const std::string& controller, const Limit& limit_of) {
  double lowest = INFINITY;
  std::ifstream groups(root + "/proc/self/cgroup");
  for (std::string id, names, path; std::getline(groups, id, ':') &&
                                    std::getline(groups, names, ':') &&
                                    std::getline(groups, path);) {
    if (!names.empty() && ("," + names + ",").find("," + controller + ",") == names.npos) continue;
    const fs::path top = fs::path(root + "/sys/fs/cgroup") / names;
    for (fs::path group = fs::path(path).relative_path();; group = group.parent_path()) {
      lowest = std::fmin(lowest, limit_of(top / group));
      if (group.empty()) break;
    }
  }
  return lowest;
}

long preemptions() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  return usage.ru_nivcsw;
}

// A thread of libgomp spins for milliseconds while it waits for another, even for one that needs
// its core. The variables that set this are read when torch loads, which may be before us. But
// libgomp hardly spins while it has more threads than cores, so an idle team can switch it off.
void watch_cores() {
  constexpr long kQuiet = 4;  // preemptions in one look; a shared core has a dozen
  while (true) {
    const long before = preemptions();
    std::this_thread::sleep_for(50ms);
    if (preemptions() - before <= kQuiet) continue;
    std::thread([] {
#pragma omp parallel num_threads(omp_get_num_procs() + 1)
      std::this_thread::yield();
      std::this_thread::sleep_for(2s);  // the team lives as long as this thread
    }).join();
    std::this_thread::sleep_for(10ms);
  }
}

}  // namespace

int64_t usable_cores(const std::string& root) {
  const double quota = tightest(root, "cpu", [](const fs::path& group) {
    const auto share = [](double time, double period) { return time / std::min(period, 1e12); };
    return std::min(
        share(limit_in(group / "cpu.max"), limit_in(group / "cpu.max", 1)),
        share(limit_in(group / "cpu.cfs_quota_us"), limit_in(group / "cpu.cfs_period_us")));
  });
  return std::max<int64_t>(1, std::min<double>(omp_get_num_procs(), std::round(quota)));
}

int64_t usable_memory(const std::string& root) {
  struct sysinfo machine{};
  sysinfo(&machine);
  const double granted = tightest(root, "memory", [](const fs::path& group) {
    return std::min(limit_in(group / "memory.max"), limit_in(group / "memory.limit_in_bytes"));
  });
  const double installed = double(machine.totalram) * machine.mem_unit;
  return std::min(granted, installed) + double(machine.totalswap) * machine.mem_unit;
}

int granted_threads(int requested) {
  static const int64_t cores = usable_cores();
  const int64_t threads =
      std::min<int64_t>(requested > 0 ? requested : omp_get_max_threads(), cores);
  if (threads > 1) yield_cores_when_busy();
  return int(threads);
}

void yield_cores_when_busy() {
  static std::once_flag once;
  std::call_once(once, [] {
    if (std::getenv("OMP_WAIT_POLICY") || std::getenv("GOMP_SPINCOUNT")) return;
    std::thread(watch_cores).detach();
  });
}

}  // namespace torchmlip
