#include "engine/structure.h"

#include <algorithm>

#include "engine/gpu/edges.h"

namespace torchmlip {
namespace {

double squared_length(const Vector3& d) { return d[0] * d[0] + d[1] * d[1] + d[2] * d[2]; }

}  // namespace

Extent measure_extent(const ModelInfo& info, const Edges& edges,
                      const std::vector<int64_t>& species) {
  const double per_cutoff = 1 / info.cutoff;
  Extent found;
  double closeness = 1;
  for (int64_t atom = 0; atom < edges.owned(); ++atom) {
    const double* trained = &info.shortest_distances[species[atom] * info.elements.size()];
    double density = 0;
    for (int64_t edge = edges.offsets[atom]; edge < edges.offsets[atom + 1]; ++edge) {
      const double length = std::sqrt(squared_length(edges.vectors[edge]));
      const double within = std::max(0.0, 1 - length * per_cutoff);
      density += within * within * within;
      found.shortest_length = std::min(found.shortest_length, length);
      const double shortest = trained[species[edges.neighbors[edge]]];
      if (shortest <= closeness * length) continue;
      found.closeness = closeness = shortest / length;
      found.center = atom, found.neighbor = edges.neighbors[edge], found.length = length;
    }
    if (density > found.highest || atom == 0) found.highest = density, found.densest = atom;
    if (density < found.lowest || atom == 0) found.lowest = density, found.loneliest = atom;
    found.density_sum += density;
  }
  return found;
}

const Edges& edges_within(double reach, double listed_reach, const Edges& edges, Edges& space) {
  if (reach >= listed_reach) return edges;
  space.clear();
  for (int64_t atom = 0; atom < edges.owned(); ++atom) {
    for (int64_t edge = edges.offsets[atom]; edge < edges.offsets[atom + 1]; ++edge) {
      if (squared_length(edges.vectors[edge]) >= reach * reach) continue;
      space.add(edges.neighbors[edge], edges.vectors[edge]);
    }
    space.finish_atom();
  }
  return space;
}

void atom_strain_gradients(const Results& results, double* gradients) {
  const auto both = [&](size_t i) {
    return results.center_virials[i] + results.neighbor_virials[i];
  };
  for (size_t i = 0; i < results.center_virials.size(); ++i) {
    gradients[i] = 0.25 * (both(i) + both(i - i % 9 + i % 3 * 3 + i % 9 / 3));
  }
}

Extent StructureEdges::evaluate(Model& model, const std::vector<int64_t>& species, Results& results,
                                const Wanted& wanted) {
  if (model.info().on_gpu) {
    Backend& backend = dynamic_cast<PlannedModel&>(model).backend();
    return shared_gpu_edges(backend).evaluate(model, structure_, species, results, wanted);
  }
  if (!found_) {
    found_ = &shared_neighbor_list().update(structure_.positions, std::ssize(species),
                                            structure_.cell, structure_.periodic, reach_);
  }
  const Edges& edges = edges_within(model.info().reach, reach_, *found_, shorter_);
  model.evaluate(edges, species, results, wanted);
  return measure_extent(model.info(), edges, species);
}

NeighborList& shared_neighbor_list() {
  thread_local NeighborList list;
  return list;
}

}  // namespace torchmlip
