// Matrix products over channels, in register tiles. The rows of a product are all components of one
// degree in several atoms, wherever they lie, so nothing is copied or transposed around it.
#pragma once

#include "kernels/cpu/pack.h"

namespace torchmlip::MLIP_TARGET {

inline constexpr int kTileRows = 6;
inline constexpr int kTileVectors = kRegisters / 8;
// Atoms that pass one strip of a matrix before the next strip is read.
inline constexpr int kRunAtoms = 24;

// The rows of one block in a run of atoms.
struct RowList {
  int count = 0;
  int64_t input[kRunAtoms * kMaxWidth];
  int64_t output[kRunAtoms * kMaxWidth];
};

// work(block, its rows in a run of atoms that share their matrices, index of its matrix)
template <class Work>
MLIP_INLINE void for_each_run(const Linear& job, const Launch& launch, const Work& work) {
  for (int64_t first = launch.begin, end; first < launch.end; first = end) {
    const auto element_of = [&](int64_t n) {
      return job.element_stride ? job.species[job.order[n]] : 0;
    };
    const int64_t element = element_of(first);
    for (end = first + 1; end < launch.end && end < first + kRunAtoms; ++end) {
      if (element_of(end) != element) break;
    }
    for (int b = 0; b < job.block_count; ++b) {
      const LinearBlock& block = job.blocks[b];
      RowList rows;
      for (int64_t n = first; n < end; ++n) {
        for (int64_t m = 0; m < block.rows; ++m, ++rows.count) {
          const int64_t atom = job.order ? job.order[n] : n;
          rows.input[rows.count] = atom * job.input_stride + block.input_first + m * block.depth;
          rows.output[rows.count] = atom * job.output_stride + block.output_first + m * block.width;
        }
      }
      work(block, rows, element * job.element_stride + block.weight_first);
    }
  }
}

// Cuts `count` items into pieces of `Most`, then of half that and so on: work(size, first item).
template <int Most, class Work>
MLIP_INLINE void in_pieces(int64_t count, const Work& work, int64_t first = 0) {
  for (; first + Most <= count; first += Most) work(Constant<Most>{}, first);
  if constexpr (Most > 1) in_pieces<(Most + 1) / 2>(count, work, first);
}

template <int Rows, int Vectors, class T>
__attribute__((noinline)) void multiply_tile(const T* input, const int64_t* input_rows,
                                             const T* matrix, int64_t depth, int64_t column,
                                             T* output, const int64_t* output_rows, bool add) {
  using V = Pack<T, Vectors>;
  const T* strips[Vectors];
  MLIP_UNROLL
  for (int v = 0; v < Vectors; ++v)
    strips[v] = matrix + blocked_index(column + v * kLanes<T>, depth);
  const T* rows[Rows];
  V sums[Rows];
  MLIP_UNROLL
  for (int r = 0; r < Rows; ++r) {
    rows[r] = input + input_rows[r];
    sums[r] = add ? V::at(output + output_rows[r] + column) : V{};
  }
  _Pragma("GCC unroll 2") for (int64_t k = 0; k < depth; ++k) {
    const V weights = V::of([&](int v) { return load(strips[v] + k * kChannelBlock); });
    MLIP_UNROLL
    for (int r = 0; r < Rows; ++r) sums[r] += weights * rows[r][k];
  }
  MLIP_UNROLL
  for (int r = 0; r < Rows; ++r) sums[r].write(output + output_rows[r] + column);
}

// Each matrix is laid out as [width / kChannelBlock, depth, kChannelBlock].
template <class T>
void linear_product(const Linear& job, const Launch& launch, const T* input, const T* matrices,
                    T* output, bool add) {
  for_each_run(job, launch, [&](const LinearBlock& block, const RowList& rows, int64_t matrix) {
    in_pieces<kTileVectors>(block.width / kLanes<T>, [&](auto vectors, int64_t vector) {
      in_pieces<kTileRows>(rows.count, [&](auto count, int64_t row) {
        multiply_tile<count, vectors>(input, rows.input + row, matrices + matrix, block.depth,
                                      vector * kLanes<T>, output, rows.output + row, add);
      });
    });
  });
}

template <int Rows, int Vectors, class T>
__attribute__((noinline)) void add_outer_products(const T* input, const T* grad_outputs,
                                                  const RowList& rows, T* to, int64_t width) {
  using V = Pack<T, Vectors>;
  V sums[Rows] = {};
  for (int row = 0; row < rows.count; ++row) {
    const V grad_output = V::at(grad_outputs + rows.output[row]);
    const T* factors = input + rows.input[row];
    MLIP_UNROLL
    for (int r = 0; r < Rows; ++r) sums[r] += grad_output * factors[r];
  }
  MLIP_UNROLL
  for (int r = 0; r < Rows; ++r) sums[r].add_to(to + r * width);
}

// Adds to `gradient`, in which each matrix is laid out as [depth, width].
template <class T>
void linear_matrix_gradient(const Linear& job, const Launch& launch, const T* input,
                            const T* grad_outputs, T* gradient) {
  for_each_run(job, launch, [&](const LinearBlock& block, const RowList& rows, int64_t matrix) {
    in_pieces<kTileVectors>(block.width / kLanes<T>, [&](auto vectors, int64_t vector) {
      const int64_t column = vector * kLanes<T>;
      in_pieces<kTileRows>(block.depth, [&](auto count, int64_t k) {
        add_outer_products<count, vectors>(input + k, grad_outputs + column, rows,
                                           gradient + matrix + k * block.width + column,
                                           block.width);
      });
    });
  });
}

}  // namespace torchmlip::MLIP_TARGET
