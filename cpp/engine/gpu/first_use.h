// No real GPU has run these kernels, so before a model uses one it is compared with the CPU.
#pragma once

#include "engine/network.h"

namespace torchmlip {

// The largest difference, over the largest expected value or 1. Infinite for a NaN.
double deviation_of(const std::vector<double>& found, const std::vector<double>& expected);
double tolerance_for(bool is_double);

// Of the edges that the GPU lists, or searches, in a small crystal.
double edge_deviation(Backend& gpu, bool by_search);

// Throws GpuError if those edges or the network's results differ. It has `elements` in use.
void require_same_as_host(Backend& gpu, Network& network, Network& on_host, const ModelInfo& info,
                          int64_t elements);

}  // namespace torchmlip
