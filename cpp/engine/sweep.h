// One call's passes: the threads, the tiles, and where each buffer lies.
#pragma once

#include <atomic>

#include "engine/atom_order.h"
#include "engine/footprints.h"
#include "engine/step.h"
#include "engine/threads.h"

namespace torchmlip {

// What is kept of an Assembly.
template <class T>
struct Program {
  std::vector<Allocation> constants;
  std::vector<std::unique_ptr<Step<T>>> steps;
  std::vector<Buffer> buffers;
  std::vector<ListPlan> lists;
  Schedule for_few_atoms, for_many_atoms, for_little_memory;  // each keeps less than the last
  int64_t element_count;
};

template <class T>
class Sweep {
 public:
  Sweep(const Program<T>& program, System<T>& system, const NetworkCall& call,
        std::vector<int64_t> bounds, AtomOrder& order)
      : program_(program),
        order_(order),
        schedule_(schedule_for(program, call.owned)),
        system_(system),
        bounds_(std::move(bounds)),
        footprints_(system.memory, system.threads, system.atoms) {
    order.arrange(call, bounds_);
    system.edges.species = order.species;
    system.border = order.border;
    build_lists(program.lists, system, bounds_, order);
    const int64_t tile_numbers = lay_out_tile();
    int64_t scratch_bytes = 0;
    for (const auto& step : program.steps) {
      step->start(system);
      scratch_bytes = std::max(scratch_bytes, step->scratch_bytes(system, tile_atoms_));
    }
    for (const Block& block : schedule_.blocks) {
      first_copies_.push_back(copies_.size());
      copies_.push_back(system.memory.template take<T>(numbers_in(block)));
      for (int thread = 1; block.is_per_thread && thread < system.threads; ++thread) {
        copies_.push_back(system.memory.template take_sparse<T>(numbers_in(block)));
      }
    }
    for (int thread = 0; thread < system.threads; ++thread) {
      threads_.push_back({system.memory.template take<T>(tile_numbers),
                          system.memory.template take<char>(scratch_bytes),
                          std::vector<T*>(2 * program.buffers.size())});
    }
  }

  void run() {
    on_threads(system_.threads, [&](int thread) {
      const Launch own = atoms_of(thread);
      system_.step_kernels.start_edges(system_.edges, own);
      if (system_.threads == 1) return;
      footprints_.mark(thread, own.begin, own.end, system_.edges.offsets, system_.edges.neighbors);
    });
    for (const Pass& pass : schedule_.passes) run_pass(pass);
  }

  // Adds what follows from the edges' gradients.
  void sum_forces(const ForceSums& sums) const {
    const int threads = system_.threads;
    if (threads == 1) return system_.step_kernels.sum_forces(system_.edges, atoms_of(0), sums);
    const std::vector<double*> forces = copies_of(sums.forces, 3);
    const std::vector<double*> of_neighbors = copies_of(sums.neighbor_virials, 9);
    std::vector<std::array<double, 9>> virials(threads);
    on_threads(threads, [&](int thread) {
      if (thread > 0) footprints_.clear(thread, forces[thread], 3);
      if (thread > 0 && of_neighbors[0]) footprints_.clear(thread, of_neighbors[thread], 9);
      std::array<double, 9> virial{};
      system_.step_kernels.sum_forces(system_.edges, atoms_of(thread),
                                      {forces[thread], sums.virial ? virial.data() : nullptr,
                                       sums.center_virials, of_neighbors[thread]});
      virials[thread] = virial;
    });
    footprints_.add_up(forces.data(), 3);
    if (of_neighbors[0]) footprints_.add_up(of_neighbors.data(), 9);
    for (int k = 0; sums.virial && k < 9 * threads; ++k)
      sums.virial[k % 9] += virials[k / 9][k % 9];
  }

 private:
  static constexpr int64_t kFewAtoms = 100;  // all that these keep stays in cache
  // Far beyond the caches, reading the first layer's results takes as long as computing them.
  static constexpr int64_t kMostKeptBytes = 128 << 20;
  // A plan with lists has hundreds of steps, whose weights and calls cost more than a large tile.
  static constexpr int64_t kFewestListedAtoms = 24;

  struct ThreadMemory {
    T* tile;
    void* scratch;
    std::vector<T*> pointers;  // to each buffer's values, then to its gradients
  };

  // A part of a tile's memory: that for the atoms' rows, or for a list's.
  struct Area {
    int64_t first, rows;
  };

  static const Schedule& schedule_for(const Program<T>& program, int64_t owned) {
    if (owned <= kFewAtoms) return program.for_few_atoms;
    int64_t kept = 0;
    for (const Block& block : program.for_many_atoms.blocks) {
      if (block.rows == RowsFor::kOwned) kept += owned * block.width * sizeof(T);
    }
    return kept <= kMostKeptBytes ? program.for_many_atoms : program.for_little_memory;
  }

  Launch atoms_of(int thread) const {
    return {bounds_[thread], bounds_[thread + 1], nullptr, system_.backend.stream()};
  }

  // By thread. All are null if `total` is.
  std::vector<double*> copies_of(double* total, int64_t width) const {
    std::vector<double*> copies{total};
    for (int thread = 1; thread < system_.threads; ++thread) {
      double* copy = system_.memory.template take_sparse<double>(total ? system_.atoms * width : 0);
      copies.push_back(total ? copy : nullptr);
    }
    return copies;
  }

  // Returns the numbers in a tile.
  int64_t lay_out_tile() {
    const std::vector<int64_t>& widths = schedule_.tile_numbers;
    int64_t per_atom = widths[0];
    for (size_t k = 1; k < widths.size(); ++k) {
      per_atom += widths[k] * system_.lists[k - 1].rows() / std::max<int64_t>(system_.owned, 1);
    }
    tile_atoms_ = system_.backend.tile_atoms(per_atom * sizeof(T), system_.owned);
    if (widths.size() > 1) tile_atoms_ = std::max(tile_atoms_, kFewestListedAtoms);
    int64_t numbers = 0;
    for (size_t k = 0; k < widths.size(); ++k) {
      const List<T>* list = k > 0 ? &system_.lists[k - 1] : nullptr;
      areas_.push_back(
          {numbers, list ? std::min(list->rows(), list->most * tile_atoms_) : tile_atoms_});
      numbers += areas_.back().rows * widths[k];
    }
    return numbers;
  }

  // Those of a tiled buffer before that place.
  int64_t rows_before(RowsFor rows, int64_t place) const {
    return rows.list < 0 ? place : system_.lists[rows.list].firsts[place];
  }

  int64_t numbers_in(const Block& block) const {
    if (block.rows.has_ghosts()) return system_.atoms * system_.stride_of(block.rows, block.width);
    return block.width * (block.rows.is_tiled() ? rows_before(block.rows, system_.owned) : 1);
  }

  Tile<T> tile_at(const Pass& pass, int thread, int64_t place, int64_t count) {
    ThreadMemory& own = threads_[thread];
    T **values = own.pointers.data(), **gradients = values + program_.buffers.size();
    for (const Slot& slot : pass.slots) {
      const Area& area = areas_[1 + program_.buffers[slot.buffer].rows.list];
      T* first = own.tile + area.first + slot.offset * area.rows;
      if (slot.block >= 0) {
        const Block& block = schedule_.blocks[slot.block];
        first = copies_[first_copies_[slot.block] + (block.is_per_thread ? thread : 0)] +
                (block.rows.is_tiled() ? rows_before(block.rows, place) * block.width : 0);
      }
      (slot.is_gradient ? gradients : values)[slot.buffer] = first;
    }
    return {system_,
            thread,
            place,
            system_.launch(count, own.scratch),
            order_.atom_at + place,
            order_.species_at + place,
            order_.rows,
            values,
            gradients};
  }

  void run_actions(const Pass& pass, const Tile<T>& tile) const {
    for (const Action& action : pass.actions) {
      for (const int buffer : action.cleared) {
        const Buffer& cleared = program_.buffers[buffer];
        tile.in_list(cleared.rows.list).clear(tile.gradients[buffer], cleared.width);
      }
      const Step<T>& step = *program_.steps[action.step];
      const Tile<T> own = tile.in_list(step.signature.list);
      action.is_backward ? step.backward(own) : step.forward(own);
    }
  }

  // Each thread's copy of the gradient of a buffer with ghosts, and the numbers for each atom.
  std::pair<T* const*, int64_t> halo_gradients(const Pass& pass, int buffer) const {
    const auto is_it = [&](const Slot& slot) { return slot.buffer == buffer && slot.is_gradient; };
    const Buffer& halo = program_.buffers[buffer];
    return {&copies_[first_copies_[std::ranges::find_if(pass.slots, is_it)->block]],
            system_.stride_of(halo.rows, halo.width)};
  }

  void clear_halo_gradients(const Pass& pass, int thread) const {
    for (const int buffer : pass.cleared_halos) {
      const auto [copies, stride] = halo_gradients(pass, buffer);
      if (system_.threads == 1) {
        system_.backend.clear(copies[0], system_.atoms * stride * sizeof(T));
      } else {
        footprints_.clear(thread, copies[thread], stride);
        footprints_.clear_rest(thread, copies[0], stride);
      }
    }
  }

  // Before the backward pass of the step that made such a buffer.
  void add_up_halo_gradients(const Pass& pass, const Signature& step) const {
    if (system_.threads == 1 || step.outputs.empty()) return;
    if (!program_.buffers[step.outputs[0]].rows.has_ghosts()) return;
    const auto [copies, stride] = halo_gradients(pass, step.outputs[0]);
    footprints_.add_up(copies, stride);
  }

  // Where no thread sums anything, one that is done helps the others.
  void run_tiles(const Pass& pass) {
    const int threads = system_.threads, turns = pass.has_thread_sums ? 1 : threads;
    std::vector<std::atomic<int64_t>> taken(threads);
    on_threads(threads, [&](int thread) {
      clear_halo_gradients(pass, thread);
      for (int turn = 0; turn < turns; ++turn) {
        const int owner = (thread + turn) % threads;
        const int64_t begin = bounds_[owner], end = bounds_[owner + 1];
        for (int64_t place; (place = begin + taken[owner].fetch_add(tile_atoms_)) < end;) {
          run_actions(pass, tile_at(pass, thread, place, std::min(tile_atoms_, end - place)));
        }
      }
    });
  }

  // The device works on the interior while the halo travels.
  void run_around_exchange(const Pass& pass) {
    const auto run_places = [&](int64_t begin, int64_t end) {
      for (int64_t place = begin; place < end; place += tile_atoms_) {
        run_actions(pass, tile_at(pass, 0, place, std::min(tile_atoms_, end - place)));
      }
    };
    clear_halo_gradients(pass, 0);
    run_places(0, order_.interior);
    system_.backend.finish_exchange();
    run_places(order_.interior, system_.owned);
  }

  void run_pass(const Pass& pass) {
    if (pass.is_for_structure) return run_actions(pass, tile_at(pass, 0, 0, 1));
    const Tile<T> before = tile_at(pass, 0, 0, 1);
    for (const Action& action : pass.actions) {
      Step<T>& step = *program_.steps[action.step];
      if (action.is_backward) add_up_halo_gradients(pass, step.signature);
      action.is_backward ? step.start_backward(before) : step.start_forward(before);
    }
    system_.backend.is_exchanging() ? run_around_exchange(pass) : run_tiles(pass);
    const Tile<T> after = tile_at(pass, 0, 0, 1);
    for (const Action& action : pass.actions) {
      Step<T>& step = *program_.steps[action.step];
      action.is_backward ? step.finish_backward(after) : step.finish_forward(after);
    }
  }

  const Program<T>& program_;
  const AtomOrder& order_;
  const Schedule& schedule_;
  System<T>& system_;
  const std::vector<int64_t> bounds_;  // of the threads' places
  Footprints footprints_;
  int64_t tile_atoms_ = 0;
  std::vector<Area> areas_;
  std::vector<T*> copies_;            // of each block: one, or one for each thread
  std::vector<size_t> first_copies_;  // by block
  std::vector<ThreadMemory> threads_;
};

}  // namespace torchmlip
