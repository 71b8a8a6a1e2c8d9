// A step of a plan, and what it is given. docs/architecture.md shows how to add one.
// Every pointer here is into the back end's memory, for its kernels alone.
#pragma once

#include "engine/backend.h"
#include "engine/lists.h"
#include "engine/schedule.h"

namespace torchmlip {

// Puts rows with ghosts an odd number of cache lines apart: else neighbours would compete for a few
// cache sets.
template <class T>
int64_t halo_stride(int64_t width) {
  constexpr int64_t kLine = 64 / sizeof(T);
  return (width / kLine | 1) * kLine;
}

// One call's system.
template <class T>
struct System {
  Backend& backend;
  const Kernels<T>& kernels;
  const StepKernels<T>& step_kernels;
  Workspace& memory;
  Exchange* exchange;  // or null
  int threads;
  int64_t owned, atoms;
  int64_t edge_count;  // with a device's unused slots
  int64_t most_edges;  // of one atom; on the host only
  Border border{};
  EdgeState<T> edges{};

  // The edges that the network reads: the same, unless a step has capped them.
  const int64_t *ends = nullptr, *neighbors = nullptr;
  const T* vectors = nullptr;

  const T* energy_weights = nullptr;  // [owned], factors on each energy's gradient; null for ones
  double* forces = nullptr;           // [atoms, 3]
  T* descriptors = nullptr;           // [owned, descriptor_stride], if they are wanted
  int64_t descriptor_stride = 0;
  T* extrapolation = nullptr;  // [owned, kChannelBlock], if wanted: its square, in column 0
  const T* given = nullptr;    // [owned, kChannelBlock] from the caller, and its gradient
  T* grad_given = nullptr;

  std::vector<List<T>> lists{};

  // From one atom's numbers to the next one's, in a buffer that has ghosts.
  int64_t stride_of(RowsFor rows, int64_t width) const {
    return rows.kind == RowsFor::kSlot ? lists[rows.list].slots * width : halo_stride<T>(width);
  }

  Launch launch(int64_t rows, void* scratch = nullptr) const {
    return {0, rows, scratch, backend.stream()};
  }
};

// Some owned atoms, whose features lie in consecutive rows. The structure is a tile of one row.
template <class T>
struct Tile {
  const System<T>& system;
  int thread;
  int64_t place;           // of its first atom
  Launch launch;           // of its rows, with the scratch
  const int64_t* atoms;    // by row
  const int64_t* species;  // by row
  const int64_t* rows;     // 0, 1, ...; null for the rows of a list
  // By buffer: the tile's first row, or all rows of a buffer that has the ghosts' too.
  T* const* values;
  T* const* gradients;

  int64_t first_row(int list) const { return system.lists[list].firsts[place]; }

  // The same atoms, with a launch over their rows in that list, if there is one.
  Tile in_list(int list) const {
    Tile listed = *this;
    if (list < 0) return listed;
    listed.launch.end = system.lists[list].firsts[place + launch.end] - first_row(list);
    listed.atoms = listed.species = listed.rows = nullptr;
    return listed;
  }

  void copy(const RowCopy<T>& job) const { system.step_kernels.copy_rows(job, launch); }
  void clear(T* rows, int64_t width) const { system.step_kernels.clear_rows(rows, width, launch); }
};

// Where row 0 would lie, given row `first`: so a tile's rows can be reached by their true numbers.
template <class T>
T* rebased(T* rows, int64_t first, int64_t width) {
  return reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(rows) - first * width * sizeof(T));
}

// A constructor takes (Assembly<T>&, const Json&), checks all that it reads, and fills `signature`.
// `forward` and `backward` run on many threads at once, and must not throw on the host.
template <class T>
class Step {
 public:
  virtual ~Step() = default;

  // Once in each call, before any pass.
  virtual void start(System<T>&) {}
  virtual int64_t scratch_bytes(const System<T>&, int64_t /* atoms in a tile */) const { return 0; }

  virtual void forward(const Tile<T>& tile) const = 0;
  // From the gradient of the first output to those of the inputs, in their order, and of the edges.
  virtual void backward(const Tile<T>&) const {}

  // On one thread, around the passes over all tiles. They may use no tiled buffer.
  virtual void start_forward(const Tile<T>&) {}
  virtual void finish_forward(const Tile<T>&) {}
  virtual void start_backward(const Tile<T>&) {}
  virtual void finish_backward(const Tile<T>&) {}

  Signature signature;

 protected:
  const T* input(const Tile<T>& tile, size_t index = 0) const {
    return tile.values[signature.inputs[index].buffer];
  }
  T* output(const Tile<T>& tile, size_t index = 0) const {
    return tile.values[signature.outputs[index]];
  }
  T* grad_output(const Tile<T>& tile) const { return tile.gradients[signature.outputs[0]]; }

  // Null for an input that does not depend on the edges.
  T* grad_input(const Tile<T>& tile, size_t index = 0) const {
    const Signature::Input& found = signature.inputs[index];
    return found.write == GradientWrite::kNone ? nullptr : tile.gradients[found.buffer];
  }
  bool adds(size_t index = 0) const { return signature.inputs[index].write == GradientWrite::kAdd; }
};

}  // namespace torchmlip
