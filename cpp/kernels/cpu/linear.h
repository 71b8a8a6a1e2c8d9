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
          const int64_t atom = job.order[n];
          rows.input[rows.count] = atom * job.input_stride + block.input_first + m * block.depth;
          rows.output[rows.count] = atom * job.output_stride + block.output_first + m * block.width;
        }
      }
      work(block, rows, element * job.element_stride + block.weight_first);
    }
  }
}

// Rows that lie evenly apart.
struct EvenRows {
  int64_t first, stride;
  MLIP_INLINE int64_t operator[](int row) const { return first + row * stride; }
};

template <int Rows, int Vectors, class T, class Places>
MLIP_INLINE void multiply_strip(const T* input, Places input_rows, const T* matrix, int64_t depth,
                                int64_t column, T* output, Places output_rows, bool add) {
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

template <int Rows, int Vectors, class T>
__attribute__((noinline)) void multiply_tile(const T* input, const int64_t* input_rows,
                                             const T* matrix, int64_t depth, int64_t column,
                                             T* output, const int64_t* output_rows, bool add) {
  multiply_strip<Rows, Vectors>(input, input_rows, matrix, depth, column, output, output_rows, add);
}

// Without an order, one matrix serves all, and the rows need no list.
template <class T>
__attribute__((noinline, flatten)) void multiply_in_order(const Linear& given, const Launch& launch,
                                                          const T* input, const T* matrices,
                                                          T* output, bool add) {
  const int64_t input_stride = given.input_stride, output_stride = given.output_stride;
  for (int b = 0; b < given.block_count; ++b) {
    const LinearBlock block = given.blocks[b];
    for (int64_t m = 0; m < block.rows; ++m) {
      in_pieces<kTileRows>(
          launch.end,
          [&](auto count, int64_t row) {
            const EvenRows from{row * input_stride + block.input_first + m * block.depth,
                                input_stride};
            const EvenRows to{row * output_stride + block.output_first + m * block.width,
                              output_stride};
            in_pieces<kTileVectors>(block.width / kLanes<T>, [&](auto vectors, int64_t vector) {
              multiply_strip<count, vectors>(input, from, matrices + block.weight_first,
                                             block.depth, vector * kLanes<T>, output, to, add);
            });
          },
          launch.begin);
    }
  }
}

// Each matrix is laid out as [width / kChannelBlock, depth, kChannelBlock].
template <class T>
void linear_product(const Linear& job, const Launch& launch, const T* input, const T* matrices,
                    T* output, bool add) {
  if (!job.order) return multiply_in_order(job, launch, input, matrices, output, add);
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
