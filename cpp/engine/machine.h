// What this process may use of the machine.
#pragma once

#include <cstdint>
#include <string>

namespace torchmlip {

// By the affinity and by the quota of the control groups, which are looked up below `root`.
int64_t usable_cores(const std::string& root = "");

// In bytes, swap included. Others may be using some of it.
int64_t usable_memory(const std::string& root = "");

// How many of these threads the usable cores allow; 0 asks OpenMP. Several will yield when busy.
int granted_threads(int requested);

// From now on, OpenMP's threads stop spinning whenever other work competes for their cores.
void yield_cores_when_busy();

}  // namespace torchmlip
