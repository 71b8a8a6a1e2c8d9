// From the steps' inputs and outputs to the order of their passes and the place of each array.
//
// A *stage* is a run of steps that needs nothing from other atoms, so a tile of atoms passes
// through all of it. Its backward *pass* comes after those of all later stages; the last stage's
// follows its forward pass at once. A buffer that one pass alone uses takes only a tile's worth of
// memory.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace torchmlip {

// Which rows a buffer has. engine/lists.h explains lists and their slots.
struct RowsFor {
  enum Kind { kAtom, kAtomOrGhost, kOne, kListed, kSlot } kind;
  int list = -1;

  static const RowsFor kOwned, kAll, kStructure;

  bool is_tiled() const { return kind == kAtom || kind == kListed; }
  bool has_ghosts() const { return kind == kAtomOrGhost || kind == kSlot; }
  bool operator==(const RowsFor&) const = default;
};
inline constexpr RowsFor RowsFor::kOwned{kAtom}, RowsFor::kAll{kAtomOrGhost},
    RowsFor::kStructure{kOne};

struct Buffer {
  std::string name;
  RowsFor rows;
  int64_t width;
  int64_t intervals = 0;  // of the radial tables, if it holds knots
};

// What a step's backward pass does with the gradient of one input.
enum class GradientWrite { kNone, kAssign, kAdd };

// All that the schedule knows of a step. Buffers are given by index.
struct Signature {
  struct Input {
    int buffer;
    bool is_partial = false;  // the step adds to a part of the gradient, which must start as zero
    bool must_assign = false;
    bool needs_gradient = false;                 // even if nothing reads that
    GradientWrite write = GradientWrite::kNone;  // set by the schedule
  };

  std::string name;
  std::vector<Input> inputs;
  std::vector<int> outputs;
  std::vector<int> saved;        // the buffers whose values its backward pass reads
  int list = -1;                 // the rows of its launches are this list's, not the atoms'
  bool reads_edges = false;      // so its output has a gradient to pass on
  bool adds_energy = false;      // its backward pass starts the gradient
  bool always_backward = false;  // also in a model with direct forces
  bool is_cheap = false;         // it may run again, if that keeps less for the backward pass
  bool is_repeatable = false;    // it may too, in a very large system
  bool begins_stage = false;
  bool ends_stage = false;          // its output is whole only after all atoms
  bool sums_over_atoms = false;     // into memory of its thread
  bool depends_on_element = false;  // it is faster on atoms sorted by element
};

struct Action {
  int step;
  bool is_backward;
  std::vector<int> cleared;  // the gradients to zero first
};

// Where a buffer's values or gradients lie during one pass.
struct Slot {
  int buffer;
  bool is_gradient;
  int block;       // or -1 for the tile's memory
  int64_t offset;  // in that, for each of the buffer's rows
};

struct Pass {
  bool is_for_structure = false;
  bool has_thread_sums = false;  // so each thread must keep to its own atoms, for equal results
  std::vector<Action> actions;
  std::vector<Slot> slots;
  std::vector<int> cleared_halos;  // the gradients that each thread zeroes first
};

// Memory with a row for every atom, or for the structure. Buffers take turns in it.
struct Block {
  RowsFor rows;
  int64_t width;
  bool is_per_thread;
  bool operator==(const Block&) const = default;
};

struct Schedule {
  std::vector<Pass> passes;
  std::vector<Block> blocks;
  std::vector<int64_t> tile_numbers;  // for each atom, and then for each row of each list
};

// Which steps run again in the backward pass, where that keeps less.
enum class Repeats { kNone, kCheap, kAll };

// Each buffer must be the output of one step, before it is read. Sets the inputs' `write`.
Schedule make_schedule(const std::vector<Buffer>& buffers, const std::vector<Signature*>& steps,
                       int lists, bool conservative, Repeats repeats);

}  // namespace torchmlip
