// The index tables and layouts of the kernels' jobs, for the engine's steps and torch's operators.
#pragma once

#include <algorithm>
#include <map>

#include "engine/errors.h"
#include "kernels/arguments.h"

namespace torchmlip {

template <class T>
struct ConvolutionTables {
  // `row`: first source component, source width, edge degree, first output component, output width
  // and output stride. `coupling` is [sizes[0], sizes[1], sizes[2]]. Also counts the path in `job`.
  template <class Number>
  void add_path(const int64_t* row, const Number* coupling, const int64_t* sizes,
                int64_t source_components, Convolution<T>& job) {
    const int64_t source_first = row[0], source_width = row[1], degree = row[2];
    const int64_t output_first = row[3], output_width = row[4], output_stride = row[5];
    require(degree >= 0 && degree <= kMaxDegree && source_width <= kMaxWidth,
            "the convolution takes degrees up to ", kMaxDegree);
    const int64_t edge_width = 2 * degree + 1;
    require(source_first >= 0 && source_width > 0 && output_first >= 0 && output_width > 0 &&
                output_stride > 0 && source_first + source_width <= source_components &&
                source_width <= sizes[0] && edge_width <= sizes[1] && output_width <= sizes[2],
            "path ", job.path_count, " does not fit the source or the coupling");
    const int term_begin = int(terms.size());
    for (int64_t i = 0; i < source_width; ++i) {
      for (int64_t j = 0; j < edge_width; ++j) {
        for (int64_t k = 0; k < output_width; ++k) {
          const T value = T(coupling[(i * sizes[1] + j) * sizes[2] + k]);
          if (value == 0) continue;
          terms.push_back({int(i * edge_width + j), int(output_first + k * output_stride), value});
        }
      }
    }
    paths.push_back({int(source_first), int(source_width), int(degree), job.moment_count,
                     term_begin, int(terms.size())});
    ++job.path_count;
    job.moment_count += int(source_width * edge_width);
    job.most_moments = std::max(job.most_moments, int(source_width * edge_width));
    job.max_degree = std::max(job.max_degree, int(degree));
    job.output_width =
        std::max(job.output_width, output_first + (output_width - 1) * output_stride + 1);
  }

  std::vector<ConvolutionPath> paths;
  std::vector<CouplingTerm<T>> terms;
};

// Call it once the job has its intervals and cutoff.
template <class T>
void set_joint(double length, int64_t intervals_before, Convolution<T>& job) {
  require(intervals_before > 0 && intervals_before + kSplineTaps <= job.intervals &&
              job.intervals <= INT32_MAX && T(length) > 0 && T(length) < job.cutoff,
          "the joint does not lie within the tables");
  job.joint = {T(length), int(intervals_before)};
}

template <class T>
void describe_message(int64_t source_components, Convolution<T>& job) {
  require(source_components == 2 || source_components == 5,
          "a message's source has two scalars, and perhaps a vector");
  job.path_count = source_components == 2 ? 2 : 3;
  job.max_degree = 1;
  job.output_width = kMessageWidth;
}

// The tables of GatheredTerms, from `given`, whose own tables lie on the host.
struct GatheredTables {
  explicit GatheredTables(const PolynomialTerms& given) {
    const int inputs = given.input_width, outputs = given.output_width;
    require(inputs + 1 + outputs <= UINT16_MAX, "a polynomial has too many components");
    std::vector<std::map<int32_t, std::vector<GatheredTerm>>> results(outputs + inputs);
    for (int p = 0, t = 0; p < given.pair_count; ++p) {
      for (; t < given.pairs[p].term_end; ++t) {
        const auto [third, output] = given.slots[given.term_slots[t]];
        const int32_t factors[] = {given.pairs[p].first, given.pairs[p].second, third};
        const auto without = [&](int k) {
          const auto [first, second] = std::minmax(factors[(k + 1) % 3], factors[(k + 2) % 3]);
          return GatheredTerm{uint16_t(first), uint16_t(second), t * kChannelBlock};
        };
        results[output][third].push_back(without(2));
        for (int k = 0; k < 3; ++k) {
          if (factors[k] == inputs) continue;
          results[outputs + factors[k]][inputs + 1 + output].push_back(without(k));
        }
      }
    }
    const uint16_t zero = uint16_t(inputs + 1 + outputs);
    for (auto& by_factor : results) {
      for (auto& [factor, own] : by_factor) {
        std::ranges::stable_sort(own, {}, &GatheredTerm::first);
        if (own.size() % 2) own.push_back({own.back().first, zero, own.back().coefficient});
        groups.push_back({int32_t(terms.size()), int32_t(terms.size() + own.size() / 2), factor});
        for (size_t k = 0; k < own.size(); k += 2) terms.push_back({{own[k], own[k + 1]}});
      }
      first_groups.push_back(int32_t(groups.size()));
    }
  }

  // `upload(values)` returns where the kernels can read them.
  template <class Upload>
  GatheredTerms placed(const Upload& upload) const {
    return {upload(first_groups), upload(groups), upload(terms)};
  }

  std::vector<int32_t> first_groups{0};
  std::vector<TermGroup> groups;
  std::vector<TwoTerms> terms;
};

// Block b has components[b] rows, each of counts[b] inputs of `channels`, and `width` outputs.
inline Linear linear_job(const std::vector<int64_t>& components, const std::vector<int64_t>& counts,
                         int64_t channels, int64_t width, int64_t elements) {
  require(!counts.empty() && counts.size() <= kMaxDegree + 1 && counts.size() == components.size(),
          "a linear map takes degrees up to ", kMaxDegree);
  require(channels % kChannelBlock == 0 && width % kChannelBlock == 0,
          "pad channels to a multiple of ", kChannelBlock);
  Linear job{};
  for (const int64_t count : counts) {
    require(count > 0, "a linear map needs an input of each degree");
    const int64_t rows = components[job.block_count], depth = count * channels;
    job.blocks[job.block_count++] = {
        rows, depth, width, job.input_stride, job.output_stride, job.element_stride};
    job.input_stride += rows * depth;
    job.output_stride += rows * width;
    job.element_stride += depth * width;
  }
  if (elements == 1) job.element_stride = 0;
  return job;
}

// 1, 3, 5, ...
inline std::vector<int64_t> components_of_degrees(size_t degrees) {
  std::vector<int64_t> components;
  while (components.size() < degrees) components.push_back(2 * components.size() + 1);
  return components;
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

// Lays each matrix, or its transpose, out in strips of kChannelBlock columns.
template <class From, class T>
void pack_strips(const Linear& job, int64_t elements, bool transpose, const From* from, T* to) {
  for (int64_t matrix = 0; matrix < elements * job.block_count; ++matrix) {
    const LinearBlock& block = job.blocks[matrix % job.block_count];
    const int64_t depth = block.depth, width = block.width;
    for (int64_t first = 0; first < (transpose ? depth : width); first += kChannelBlock) {
      for (int64_t k = 0; k < (transpose ? width : depth); ++k, to += kChannelBlock) {
        if (transpose) {
          for (int c = 0; c < kChannelBlock; ++c) to[c] = T(from[(first + c) * width + k]);
        } else {
          std::copy_n(from + k * width + first, kChannelBlock, to);
        }
      }
    }
    from += depth * width;
  }
}

}  // namespace torchmlip
