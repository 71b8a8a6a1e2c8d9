// Matrix products over channels in CUDA, in register tiles of four by four.
#pragma once

#include "kernels/cuda/lanes.h"

namespace torchmlip::cuda {

template <class T>
struct alignas(16) Quad {
  T of[4];
};

template <class T>
MLIP_DEVICE Quad<T> load_quad(const T* from) {
  return *reinterpret_cast<const Quad<T>*>(from);
}

// Four columns of one component, for up to four atoms from `first` on. Atoms of another element
// than the first's get a further turn.
template <class T>
MLIP_DEVICE void multiply_tile(const BlockProduct<T>& job, int64_t first, int count, int component,
                               int column) {
  const LinearBlock& block = job.block;
  int64_t atoms[4];
  int elements[4];
  MLIP_UNROLL
  for (int a = 0; a < 4; ++a) {
    const int64_t place = first + min(a, count - 1);
    atoms[a] = job.order ? job.order[place] : place;
    elements[a] = job.element_stride ? int(job.species[atoms[a]]) : 0;
  }
  const T* const input = job.input + block.input_first + component * block.depth;
  T* const output = job.output + block.output_first + component * block.width + column;
  for (unsigned left = (1u << count) - 1; left != 0;) {
    const int element = left & 1   ? elements[0]
                        : left & 2 ? elements[1]
                        : left & 4 ? elements[2]
                                   : elements[3];
    const T* const matrix = job.factor + element * job.element_stride + block.weight_first +
                            blocked_index(column, block.depth);
    Quad<T> sums[4] = {};
    _Pragma("unroll 1") for (int k = 0; k < int(block.depth); k += 4) {
      Quad<T> weights[4];
      MLIP_UNROLL
      for (int i = 0; i < 4; ++i) weights[i] = load_quad(matrix + (k + i) * kChannelBlock);
      MLIP_UNROLL
      for (int a = 0; a < 4; ++a) {
        const Quad<T> x = load_quad(input + atoms[a] * job.input_stride + k);
        MLIP_UNROLL
        for (int n = 0; n < 16; ++n) sums[a].of[n % 4] += x.of[n / 4] * weights[n / 4].of[n % 4];
      }
    }
    MLIP_UNROLL
    for (int a = 0; a < 4; ++a) {
      if (!(left >> a & 1) || elements[a] != element) continue;
      left -= 1u << a;
      Quad<T>& to = *reinterpret_cast<Quad<T>*>(output + atoms[a] * job.output_stride);
      const Quad<T> old = job.add ? to : Quad<T>{};
      MLIP_UNROLL
      for (int c = 0; c < 4; ++c) sums[a].of[c] += old.of[c];
      to = sums[a];
    }
  }
}

// By all threads of a block.
template <class T>
MLIP_DEVICE void multiply_rows(const BlockProduct<T>& job, int64_t first, int count) {
  const int quads = int(job.block.width) / 4, components = int(job.block.rows);
  const int tiles = (count + 3) / 4 * components * quads;
  for (int tile = threadIdx.x; tile < tiles; tile += kBlockThreads) {
    const int atom = tile / (quads * components) * 4;
    multiply_tile(job, first + atom, min(4, count - atom), tile / quads % components,
                  tile % quads * 4);
  }
}

// A thread sums one tile of a matrix over some atoms, for as long as their element is the same.
template <class T>
MLIP_DEVICE void matrix_gradient(const MatrixGradientCall<T>& call) {
  const BlockProduct<T>& job = call.product;
  const LinearBlock& block = job.block;
  const int quads = int(block.width) / 4, tiles = quads * int(block.depth) / 4;
  const int tile = int(thread_in_grid() % tiles), k = tile / quads * 4, column = tile % quads * 4;
  int64_t place = call.rows.begin + thread_in_grid() / tiles * call.kAtoms;
  const int64_t end = min(place + call.kAtoms, call.rows.end);
  const auto element_at = [&](int64_t n) {
    return job.element_stride ? job.species[job.order[n]] : 0;
  };
  while (place < end) {
    const int64_t element = element_at(place);
    T sums[16] = {};
    for (; place < end && element_at(place) == element; ++place) {
      const T* input = job.input + job.order[place] * job.input_stride + block.input_first + k;
      const T* incoming =
          job.factor + job.order[place] * job.output_stride + block.output_first + column;
      _Pragma("unroll 1") for (int m = 0; m < int(block.rows); ++m) {
        const Quad<T> x = load_quad(input + m * block.depth);
        const Quad<T> y = load_quad(incoming + m * block.width);
        MLIP_UNROLL
        for (int n = 0; n < 16; ++n) sums[n] += x.of[n / 4] * y.of[n % 4];
      }
    }
    T* const to = job.output + element * job.element_stride + block.weight_first + column;
    MLIP_UNROLL
    for (int n = 0; n < 16; ++n) atomicAdd(to + (k + n / 4) * block.width + n % 4, sums[n]);
  }
}

}  // namespace torchmlip::cuda
