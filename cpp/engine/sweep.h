// One call's passes: the threads, the tiles, and where each buffer lies.
#pragma once

#include <atomic>

#include "engine/atom_order.h"
#include "engine/step.h"
#include "engine/threads.h"

namespace torchmlip {

// What is kept of an Assembly.
template <class T>
struct Program {
  std::vector<Allocation> constants;
  std::vector<std::unique_ptr<Step<T>>> steps;
  std::vector<Buffer> buffers;
  Schedule for_few_atoms, for_many_atoms;  // the latter saves memory
  int64_t element_count;
};

template <class T>
class Sweep {
 public:
  Sweep(const Program<T>& program, System<T>& system, const NetworkCall& call,
        std::vector<int64_t> bounds, AtomOrder& order)
      : program_(program),
        order_(order),
        schedule_(call.owned <= kFewAtoms ? program.for_few_atoms : program.for_many_atoms),
        system_(system),
        bounds_(std::move(bounds)),
        tile_atoms_(system.backend.tile_atoms(schedule_.tile_numbers * sizeof(T), call.owned)) {
    int64_t scratch_bytes = 0;
    for (const auto& step : program.steps) {
      step->start(system);
      scratch_bytes = std::max(scratch_bytes, step->scratch_bytes(system, tile_atoms_));
    }
    order.arrange(call, bounds_, tile_atoms_);
    system.edges.species = order.species;
    system.border = order.border;
    for (const Block& block : schedule_.blocks) {
      blocks_.push_back(system.memory.template take<T>(numbers_in(block) *
                                                       (block.is_per_thread ? system.threads : 1)));
    }
    for (int thread = 0; thread < system.threads; ++thread) {
      threads_.push_back({system.memory.template take<T>(tile_atoms_ * schedule_.tile_numbers),
                          system.memory.template take<char>(scratch_bytes),
                          std::vector<T*>(2 * program.buffers.size())});
    }
  }

  void run() {
    on_threads(system_.threads, [&](int thread) {
      system_.step_kernels.start_edges(
          system_.edges, {bounds_[thread], bounds_[thread + 1], nullptr, system_.backend.stream()});
    });
    for (const Pass& pass : schedule_.passes) run_pass(pass);
  }

 private:
  static constexpr int64_t kFewAtoms = 100;  // all that these keep stays in cache

  struct ThreadMemory {
    T* tile;
    void* scratch;
    std::vector<T*> pointers;  // to each buffer's values, then to its gradients
  };

  int64_t numbers_in(const Block& block) const {
    if (block.rows == RowsFor::kAll) return system_.atoms * halo_stride<T>(block.width);
    return block.width * (block.rows == RowsFor::kOwned ? system_.owned : 1);
  }

  Tile<T> tile_at(const Pass& pass, int thread, int64_t place, int64_t count) {
    ThreadMemory& own = threads_[thread];
    T **values = own.pointers.data(), **gradients = values + program_.buffers.size();
    for (const Slot& slot : pass.slots) {
      T* first = own.tile + slot.offset * tile_atoms_;
      if (slot.block >= 0) {
        const Block& block = schedule_.blocks[slot.block];
        first = blocks_[slot.block] + (block.rows == RowsFor::kOwned ? place * block.width : 0) +
                (block.is_per_thread ? thread * numbers_in(block) : 0);
      }
      (slot.is_gradient ? gradients : values)[slot.buffer] = first;
    }
    return {system_,
            thread,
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
        tile.clear(tile.gradients[buffer], program_.buffers[buffer].width);
      }
      const Step<T>& step = *program_.steps[action.step];
      action.is_backward ? step.backward(tile) : step.forward(tile);
    }
  }

  void clear_halo_gradients(const Pass& pass, int thread) {
    for (const int buffer : pass.cleared_halos) {
      const int64_t numbers = system_.atoms * halo_stride<T>(program_.buffers[buffer].width);
      system_.backend.clear(tile_at(pass, thread, 0, 0).gradients[buffer], numbers * sizeof(T));
    }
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
      if (action.is_backward) program_.steps[action.step]->start_backward(before);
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
  const int64_t tile_atoms_;
  std::vector<T*> blocks_;
  std::vector<ThreadMemory> threads_;
};

}  // namespace torchmlip
