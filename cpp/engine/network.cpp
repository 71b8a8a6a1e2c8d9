#include "engine/network.h"

#include <atomic>
#include <numeric>

#include "engine/assembly.h"
#include "engine/instruction_set.h"
#include "engine/threads.h"

namespace torchmlip {
namespace {

constexpr int64_t kMostSteps = 2000;

template <class T>
const StepKernels<T>& step_kernels_of(const KernelSet& set) {
  if (!set.of<T>().steps) throw std::runtime_error("These kernels cannot run a plan.");
  return *set.of<T>().steps;
}

double* numbers_of(std::vector<Vector3>& vectors) {
  return reinterpret_cast<double*>(vectors.data());
}

// An array that kernels write and the caller wants: the caller's own on the host, else a copy.
template <class T>
class Returned {
 public:
  Returned(Backend& backend, T* host, int64_t count)
      : backend_(backend), host_(host), count_(count) {
    data = backend.is_host() || !host ? host : backend.workspace().take<T>(count);
    if (data != host) backend.clear(data, count * sizeof(T));
  }

  void fetch() const {
    if (data != host_) backend_.download(host_, data, count_ * sizeof(T));
  }

  T* data;

 private:
  Backend& backend_;
  T* const host_;
  const int64_t count_;
};

// What a Runner keeps from its assembly.
template <class T>
struct Program {
  std::vector<Allocation> constants;
  std::vector<std::unique_ptr<Step<T>>> steps;
  std::vector<Buffer> buffers;
  Schedule schedule;
  int64_t element_count;
  bool depends_on_element;
};

// The passes of one call. Atoms have *places*, in the order in which tiles take them.
template <class T>
class Passes {
 public:
  Passes(const Program<T>& program, System<T>& system, const NetworkCall& call,
         std::vector<int64_t> bounds)
      : program_(program),
        system_(system),
        bounds_(std::move(bounds)),
        tile_atoms_(
            system.backend.tile_atoms(program.schedule.tile_numbers * sizeof(T), call.owned)) {
    int64_t scratch_bytes = 0;
    for (const auto& step : program.steps) {
      step->start(system);
      scratch_bytes = std::max(scratch_bytes, step->scratch_bytes(system, tile_atoms_));
    }
    order_atoms(call.species);
    for (const Block& block : program.schedule.blocks) {
      blocks_.push_back(system.memory.template take<T>(numbers_in(block) *
                                                       (block.is_per_thread ? system.threads : 1)));
    }
    for (int thread = 0; thread < system.threads; ++thread) {
      threads_.push_back(
          {system.memory.template take<T>(tile_atoms_ * program.schedule.tile_numbers),
           system.memory.template take<char>(scratch_bytes),
           std::vector<T*>(2 * program.buffers.size())});
    }
  }

  void run() {
    on_threads(system_.threads, [&](int thread) {
      system_.step_kernels.start_edges(
          system_.edges, {bounds_[thread], bounds_[thread + 1], nullptr, system_.backend.stream()});
    });
    for (const Pass& pass : program_.schedule.passes) run_pass(pass);
  }

 private:
  struct ThreadMemory {
    T* tile;
    void* scratch;
    std::vector<T*> pointers;  // to each buffer's values, then to its gradients
  };

  int64_t numbers_in(const Block& block) const {
    if (block.rows == RowsFor::kAll) return system_.atoms * halo_stride<T>(block.width);
    return block.width * (block.rows == RowsFor::kOwned ? system_.owned : 1);
  }

  // One array holds the atom at each place, the atom's element, and the rows of a tile.
  void order_atoms(const int64_t* species) {
    const int64_t owned = system_.owned,
                  window = std::max<int64_t>(512, 96 * program_.element_count);
    order_.resize(2 * owned + tile_atoms_);
    std::iota(order_.begin(), order_.begin() + owned, 0);
    std::iota(order_.begin() + 2 * owned, order_.end(), 0);
    for (int thread = 0; program_.depends_on_element && thread < system_.threads; ++thread) {
      sort_by_element(&order_[bounds_[thread]], bounds_[thread + 1] - bounds_[thread], species,
                      window);
    }
    for (int64_t place = 0; place < owned; ++place) order_[owned + place] = species[order_[place]];
    atoms_ = system_.memory.lend(order_.data(), std::ssize(order_));
  }

  Tile<T> tile_at(const Pass& pass, int thread, int64_t place, int64_t count) {
    ThreadMemory& own = threads_[thread];
    T **values = own.pointers.data(), **gradients = values + program_.buffers.size();
    for (const Slot& slot : pass.slots) {
      T* first = own.tile + slot.offset * tile_atoms_;
      if (slot.block >= 0) {
        const Block& block = program_.schedule.blocks[slot.block];
        first = blocks_[slot.block] + (block.rows == RowsFor::kOwned ? place * block.width : 0) +
                (block.is_per_thread ? thread * numbers_in(block) : 0);
      }
      (slot.is_gradient ? gradients : values)[slot.buffer] = first;
    }
    const int64_t owned = system_.owned;
    return {system_,
            thread,
            system_.launch(count, own.scratch),
            atoms_ + place,
            atoms_ + owned + place,
            atoms_ + 2 * owned,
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

  void run_pass(const Pass& pass) {
    if (pass.is_for_structure) return run_actions(pass, tile_at(pass, 0, 0, 1));
    const Tile<T> before = tile_at(pass, 0, 0, 1);
    for (const Action& action : pass.actions) {
      if (action.is_backward) program_.steps[action.step]->start_backward(before);
    }
    run_tiles(pass);
    const Tile<T> after = tile_at(pass, 0, 0, 1);
    for (const Action& action : pass.actions) {
      Step<T>& step = *program_.steps[action.step];
      action.is_backward ? step.finish_backward(after) : step.finish_forward(after);
    }
  }

  const Program<T>& program_;
  System<T>& system_;
  const std::vector<int64_t> bounds_;  // of the threads' places
  const int64_t tile_atoms_;
  std::vector<int64_t> order_;
  const int64_t* atoms_;  // `order_`, for the kernels
  std::vector<T*> blocks_;
  std::vector<ThreadMemory> threads_;
};

template <class T>
class Runner final : public Network {
 public:
  Runner(const Json& plan, Derivation& arrays, int64_t element_count, Backend& backend)
      : backend_(backend) {
    Assembly<T> assembly(plan, arrays, element_count, backend);
    const std::vector<Json>& listed = plan["steps"].items();
    require(!listed.empty() && std::ssize(listed) <= kMostSteps, "there are no steps, or too many");
    std::vector<Signature*> signatures;
    for (size_t index = 0; index < listed.size(); ++index) {
      std::string name = "step " + std::to_string(index);
      name += " (" + within(name, [&] { return listed[index]["type"].text(); }) + ")";
      within(name, [&] { add_step(assembly, listed[index]), listed[index].require_all_read(); });
      while (signatures.size() < assembly.steps.size()) {
        signatures.emplace_back(&assembly.steps[signatures.size()]->signature)->name = name;
      }
    }
    require_whole(assembly.buffers, signatures);
    require(plan["conservative"].flag() || assembly.has_direct_forces, "no step gives the forces");
    const Schedule schedule =
        make_schedule(assembly.buffers, signatures, plan["conservative"].flag());
    program_ = {std::move(assembly.constants),
                std::move(assembly.steps),
                assembly.buffers,
                schedule,
                element_count,
                std::ranges::any_of(signatures, &Signature::depends_on_element)};
    descriptors_ = assembly.descriptors;
    takes_given_ = assembly.takes_given;
  }

  void run(const NetworkCall& call, Results& results) override {
    if (!call.exchange && call.owned != call.atoms) {
      throw std::invalid_argument("There are ghosts, but no exchange to fill them.");
    }
    require(!takes_given_ || call.stops_at_edges, "a step wants rows from its caller");
    backend_.workspace().rewind();
    auto bounds = thread_bounds(call.owned, call.offsets, backend_.is_host() ? call.threads : 1);
    System<T> system = system_of(call, int(bounds.size()) - 1);
    results.energies.resize(call.owned);
    clear_forces(results, call.atoms, call.wanted);

    const Returned energies(backend_, results.energies.data(), call.owned);
    const Returned forces(backend_, numbers_of(results.forces), 3 * call.atoms);
    const Returned grad_given(backend_, static_cast<T*>(call.grad_given),
                              call.owned * kChannelBlock);
    const Returned grad_vectors(backend_, static_cast<T*>(call.grad_vectors),
                                3 * system.edge_count);
    system.edges.energies = energies.data;
    system.forces = forces.data;
    system.grad_given = grad_given.data;
    system.edges.grad_vectors = call.grad_vectors
                                    ? grad_vectors.data
                                    : system.memory.template take<T>(3 * system.edge_count);

    Passes<T>(program_, system, call, std::move(bounds)).run();
    if (!call.stops_at_edges) sum_forces(system, call.wanted, results);
    energies.fetch(), forces.fetch(), grad_given.fetch(), grad_vectors.fetch();
    fetch_descriptors(system, results);
  }

 private:
  // A step that is lost, or reads the wrong buffer, leaves another one unread.
  static void require_whole(const std::vector<Buffer>& buffers,
                            const std::vector<Signature*>& steps) {
    require(std::ranges::any_of(steps, &Signature::adds_energy), "no step gives an energy");
    std::vector<char> is_read(buffers.size());
    for (const Signature* step : steps) {
      for (const Signature::Input& input : step->inputs) is_read[input.buffer] = true;
    }
    for (const Signature* step : steps) {
      if (step->outputs.empty()) continue;
      require(is_read[step->outputs[0]], "no step reads '", buffers[step->outputs[0]].name, "'");
    }
  }

  System<T> system_of(const NetworkCall& call, int threads) const {
    const int64_t edges = call.offsets[call.owned];
    int64_t most_edges = 0;
    for (int64_t atom = 0; atom < call.owned; ++atom) {
      most_edges = std::max(most_edges, call.offsets[atom + 1] - call.offsets[atom]);
    }
    Workspace& memory = backend_.workspace();
    const KernelSet& kernels = backend_.kernels();
    System<T> system{backend_,   kernels.of<T>(), step_kernels_of<T>(kernels),
                     memory,     call.exchange,   threads,
                     call.owned, call.atoms,      edges,
                     most_edges};
    system.edges.element_count = program_.element_count;
    system.edges.species = memory.lend(call.species, call.atoms);
    system.edges.offsets = memory.lend(call.offsets, call.owned + 1);
    system.neighbors = system.edges.neighbors = memory.lend(call.neighbors, edges);
    system.edges.true_vectors = memory.lend(call.vectors, 3 * edges);
    system.vectors = system.edges.vectors = memory.take<T>(3 * edges);
    system.energy_weights = memory.lend(static_cast<const T*>(call.energy_weights), call.owned);
    system.given = memory.lend(static_cast<const T*>(call.given), call.owned * kChannelBlock);
    for (const DescriptorPart& part : descriptors_)
      system.descriptor_stride += padded(part.channels);
    T* descriptors =
        memory.take<T>(call.wanted.descriptors * call.owned * system.descriptor_stride);
    if (call.wanted.descriptors) system.descriptors = descriptors;
    return system;
  }

  void sum_forces(const System<T>& system, const Wanted& wanted, Results& results) const {
    const auto by_atom = [&](std::vector<double>& sums) {
      return Returned(backend_, wanted.atom_virials ? sums.data() : nullptr, 9 * system.atoms);
    };
    const Returned virial(backend_, wanted.virial ? results.virial.data() : nullptr, 9);
    const Returned centers = by_atom(results.center_virials);
    const Returned neighbors = by_atom(results.neighbor_virials);
    system.step_kernels.sum_forces(system.edges, system.launch(system.owned),
                                   {system.forces, virial.data, centers.data, neighbors.data});
    virial.fetch(), centers.fetch(), neighbors.fetch();
  }

  // Without their padding.
  void fetch_descriptors(const System<T>& system, Results& results) const {
    results.descriptors.clear();
    results.descriptor_width = 0;
    if (!system.descriptors) return;
    std::vector<T> rows(system.owned * system.descriptor_stride);
    backend_.download(rows.data(), system.descriptors, rows.size() * sizeof(T));
    for (const DescriptorPart& part : descriptors_) results.descriptor_width += part.channels;
    for (int64_t atom = 0; atom < system.owned; ++atom) {
      for (const DescriptorPart& part : descriptors_) {
        const T* first = &rows[atom * system.descriptor_stride + part.first];
        results.descriptors.insert(results.descriptors.end(), first, first + part.channels);
      }
    }
  }

  Backend& backend_;
  Program<T> program_;
  std::vector<DescriptorPart> descriptors_;
  bool takes_given_;
};

}  // namespace

std::unique_ptr<Network> build_network(const Json& plan, const StoredArrays& arrays,
                                       const std::vector<int64_t>& element_rows, Backend& backend) {
  [[maybe_unused]] const FlushSubnormals flush;
  Derivation derivation(plan, arrays, element_rows);
  const std::string& dtype = plan["dtype"].text();
  const int64_t elements = std::ssize(element_rows);
  if (dtype == "float32")
    return std::make_unique<Runner<float>>(plan, derivation, elements, backend);
  require(dtype == "float64", "the dtype '", dtype, "' is unknown");
  return std::make_unique<Runner<double>>(plan, derivation, elements, backend);
}

void clear_forces(Results& results, int64_t atoms, const Wanted& wanted) {
  results.forces.assign(atoms, {});
  results.virial = {};
  results.center_virials.assign(wanted.atom_virials ? 9 * atoms : 0, 0);
  results.neighbor_virials.assign(results.center_virials.size(), 0);
}

void add_forces(const Edges& edges, const double* grad_vectors, const Wanted& wanted,
                Results& results) {
  EdgeState<double> state{};
  state.offsets = edges.offsets.data();
  state.neighbors = edges.neighbors.data();
  state.true_vectors = reinterpret_cast<const double*>(edges.vectors.data());
  state.grad_vectors = const_cast<double*>(grad_vectors);  // only read
  const auto by_atom = [&](std::vector<double>& x) {
    return wanted.atom_virials ? x.data() : nullptr;
  };
  step_kernels_of<double>(baseline_kernel_set())
      .sum_forces(state, {0, edges.owned(), nullptr, nullptr},
                  {numbers_of(results.forces), wanted.virial ? results.virial.data() : nullptr,
                   by_atom(results.center_virials), by_atom(results.neighbor_virials)});
}

}  // namespace torchmlip
