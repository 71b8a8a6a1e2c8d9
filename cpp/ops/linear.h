// A linear map's job, from the sizes that python/torchmlip/ops/linear.py describes.
#pragma once

#include "kernels/arguments.h"
#include "ops/checks.h"

namespace torchmlip {

// Degree l has counts[l] rows of `channels` numbers for each component, and gives one of `width`.
inline Linear plan_linear(at::IntArrayRef counts, int64_t channels, int64_t width,
                          int64_t elements) {
  TORCH_CHECK(!counts.empty() && counts.size() <= kMaxDegree + 1,
              "a linear map takes degrees up to ", kMaxDegree);
  TORCH_CHECK(channels % kChannelBlock == 0 && width % kChannelBlock == 0,
              "pad channels to a multiple of ", kChannelBlock);
  Linear job{};
  for (const int64_t count : counts) {
    TORCH_CHECK(count > 0, "a linear map needs an input of each degree");
    const int64_t rows = 2 * job.block_count + 1, depth = count * channels;
    job.blocks[job.block_count++] = {
        rows, depth, width, job.input_stride, job.output_stride, job.element_stride};
    job.input_stride += rows * depth;
    job.output_stride += rows * width;
    job.element_stride += depth * width;
  }
  if (elements == 1) job.element_stride = 0;
  return job;
}

// The job that takes gradients back through the map.
inline Linear transposed(Linear job) {
  std::swap(job.input_stride, job.output_stride);
  for (LinearBlock& block : job.blocks) {
    std::swap(block.depth, block.width);
    std::swap(block.input_first, block.output_first);
  }
  return job;
}

}  // namespace torchmlip
